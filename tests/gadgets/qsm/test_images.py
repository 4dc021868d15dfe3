import json

import nibabel
import numpy as np
import pytest
from scipy import ndimage

from mrdio.errors import InputError
from tests.qsm_scans import run, spheres
from tests.support import assert_refused, spinline

TIMES = (5, 11, 17)
MAGNITUDE, PHASE, REAL, IMAGINARY, COMPLEX = 1, 2, 3, 4, 5
SUBJECT = spheres((26, 36, 36), (1.4, 1, 1), tilt=30, seed=2)
VALUES = SUBJECT.echoes(TIMES, coils=1)
POLAR = {MAGNITUDE: np.abs(VALUES), PHASE: np.angle(VALUES)}
INTEGERS = {
    MAGNITUDE: np.round(500 * np.abs(VALUES)).astype(np.uint16),
    PHASE: np.floor(np.angle(VALUES) / np.pi * 2048 + 2048).astype(np.uint16) % 4096,
}


@pytest.fixture(scope="module")
def expected():
    found, report = run(SUBJECT.image_scan(TIMES, {COMPLEX: VALUES}))
    assert SUBJECT.worst_region(found) < 0.03
    assert not report.warnings
    return found


@pytest.mark.parametrize(
    ("parts", "meta", "turn"),
    [
        (POLAR, None, None),
        ({REAL: VALUES.real, IMAGINARY: VALUES.imag}, None, None),
        (INTEGERS, None, "4096"),
        (INTEGERS, {"RescaleSlope": "2", "RescaleIntercept": "-4096"}, "8192"),
    ],
)
def test_a_scanners_shuffled_slices_give_the_map_of_the_volume(expected, parts, meta, turn):
    header, *images = SUBJECT.image_scan(TIMES, parts, slices=True, meta=meta)
    np.random.default_rng(0).shuffle(images)

    found, report = run([header, *images])

    np.testing.assert_allclose(found, expected, atol=2e-3)
    assert [f"{turn} is one turn" in warning for warning in report.warnings] == [True] * bool(turn)


def test_slices_are_placed_by_position_and_not_by_number_or_thickness(expected):
    scan = SUBJECT.image_scan(TIMES, POLAR, slices=True)
    for image in scan[1:]:
        image.head["slice"], image.head["field_of_view"][2] = image.head["slice"] * 7 % 26, 1
    np.testing.assert_allclose(run(scan)[0], expected, atol=2e-3)


def test_a_background_of_nan_and_phase_alone_are_taken():
    phase = np.where(SUBJECT.density > 0, POLAR[PHASE], np.nan)
    found, report = run(SUBJECT.image_scan(TIMES, {PHASE: phase}))

    assert SUBJECT.worst_region(found) < 0.03
    assert "no magnitude" in report.warnings[0]


@pytest.mark.parametrize(
    ("keep", "words"),
    [
        (lambda head: head["image_type"] == MAGNITUDE, "--phase"),
        (lambda head: head["slice"] != 9, "none is missing"),
        (lambda head: (head["slice"], head["contrast"]) != (9, 1), "Slice 9 of echo 1"),
        (lambda head: head["slice"] == 9, "three dimensions"),
    ],
)
def test_an_incomplete_series_is_refused(keep, words):
    header, *images = SUBJECT.image_scan(TIMES, POLAR, slices=True)
    with pytest.raises(InputError, match=words):
        run([header, *(image for image in images if keep(image.head))])


def replayed(scan, folder):
    assert spinline("replay", scan, "-o", folder).returncode == 0
    return nibabel.load(folder / "susceptibility.nii.gz").get_fdata().T


@pytest.mark.shared
def test_the_sample_scan(shared, tmp_path):
    found = replayed(shared / "scans/qsm.h5", tmp_path / "out")
    truth = np.load(shared / "scans/qsm.truth.npz")
    medians = ndimage.median(found, truth["labels"], np.arange(1, len(truth["susceptibility"])))

    assert np.abs(medians - medians[0] - truth["susceptibility"][1:]).max() < 0.03
    assert found[truth["labels"] > 0].all()


@pytest.mark.shared
def test_a_measured_crop_is_imported_and_mapped(shared, tmp_path):
    data, scan = shared / "data/gre-phase", tmp_path / "scan.h5"
    command = ("import", data / "Mag.nii", "--phase", data / "Phase.nii", "--te", "4,8,12")
    spinline(*command, "-o", scan)
    assert_refused(spinline("replay", scan, "-o", tmp_path / "none"), "--field-strength")

    spinline(*command, "--field-strength", 7, "-o", scan, "--overwrite")
    found = replayed(scan, tmp_path / "out")

    # A wrap left in would be a step of 0.8 ppm in the field; tissue is within 0.2 ppm.
    assert found[3:-3, 3:-3, 3:-3].all()
    assert np.percentile(np.abs(found), 99) < 0.2
    record = json.loads((tmp_path / "out/run.json").read_text())
    assert 0.04 <= record["settings"]["dipole"]["weight"] <= 0.2
