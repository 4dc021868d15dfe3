"""Regions are held to the 0.03 ppm that the chain promises."""

import nibabel
import numpy as np
import pytest

from mrdio.errors import InputError
from sequencer.loading import load_protocol
from sequencer.simulation.system import simulate
from tests.qsm_scans import physics, run, spheres, tilted
from tests.scans import edited, lines, scan_header

TIMES = (5, 12, 16)


@pytest.fixture(scope="module")
def subject():
    return spheres((32, 37, 36), tilt=30, background=2)


@pytest.fixture(scope="module")
def scan(subject):
    return subject.kspace_scan(TIMES)


def test_an_oblique_scan_gives_each_region_and_zero_outside(subject, scan):
    found, report = run(scan)

    assert subject.worst_region(found) < 0.03
    assert found[subject.labels > 0].all()
    assert not found[subject.density == 0].any()
    assert not report.warnings


def test_oblong_voxels():
    subject = spheres((24, 44, 40), (1.2, 0.6, 0.7), seed=1)
    assert subject.worst_region(run(subject.kspace_scan((4, 9)))[0]) < 0.03


def test_scale_and_order_do_not_matter(scan):
    header, *echoes = scan
    for gain in (1e-7, 1e7):
        other = [edited(echo, echo.data * gain)[::-1] for echo in echoes[::-1]]
        np.testing.assert_allclose(run([header, *other])[0], run(scan)[0], atol=1e-3)


def test_one_echo_of_several_coils_gives_a_map_and_a_warning(subject):
    found, report = run(subject.kspace_scan((15,), coils=4))

    assert subject.worst_region(found) < 0.03
    assert "One echo" in report.warnings[0]


def test_undersampled_lines_keep_their_phase(subject):
    z, y = np.indices(subject.field.shape[:2])
    sampled = ((z + y) % 2 == 0) | ((abs(z - 16) < 8) & (abs(y - 18) < 8))
    scan = subject.kspace_scan(TIMES, sampled, coils=4)
    assert subject.worst_region(run(scan, {"sense.steps": 30})[0]) < 0.03


def test_aliased_data_is_refused(subject):
    with pytest.raises(InputError, match="calibration"):
        run(subject.kspace_scan(TIMES, np.arange(37) % 2 == 0))


def test_the_control_agrees_with_the_closed_form_and_total_variation_beats_both(subject, scan):
    l2, cg, tv = (run(scan, {"dipole.method": method})[0] for method in ("l2", "cg", "tv"))

    assert np.abs(l2 - cg).max() < 1e-3
    assert subject.error(tv) < subject.error(l2)


def test_missing_directions_are_reported_and_can_be_given(subject, scan):
    blind = [scan[0], *(edited(e, read_dir=0, phase_dir=0, slice_dir=0) for e in scan[1:])]

    assumed, report = run(blind)
    given, _ = run(blind, {"dipole.direction": "0,0.5,0.866"})

    assert "assumed to be axial" in report.warnings[0]
    assert subject.worst_region(assumed) > 0.03 > subject.worst_region(given)


@pytest.mark.parametrize("name", ["mask.npy", "mask.nii.gz"])
def test_a_given_mask_bounds_the_map(subject, scan, tmp_path, name):
    mask, path = subject.density.astype(np.uint8), tmp_path / name
    mask[..., :7] = 0
    if name.endswith(".npy"):
        np.save(path, mask)
    else:
        nibabel.Nifti1Image(mask.T, np.eye(4)).to_filename(path)

    found, _ = run(scan, {"field_map.mask": path})

    assert not found[mask == 0].any()
    assert subject.worst_region(found) < 0.03


def test_a_mask_that_holds_air_is_reported_and_one_of_another_size_refused(scan, tmp_path):
    np.save(path := tmp_path / "mask.npy", np.ones((32, 37, 36), bool))
    assert "could not be unwrapped" in run(scan, {"field_map.mask": path})[1].warnings[0]
    np.save(path, np.ones((36, 37, 32), bool))
    with pytest.raises(InputError, match=r"\(32, 37, 36\)"):
        run(scan, {"field_map.mask": path})


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"sequenceParameters/TE": []}, "--te"),
        ({"sequenceParameters/TE": [5, 12]}, "3 echoes, but 2"),
        ({"sequenceParameters/TE": [0.005, 0.012, 0.016]}, "in ms"),
        ({"sequenceParameters/TE": [5, 5, 5]}, "distinct"),
        ({"acquisitionSystemInformation": []}, "--field-strength"),
        ({"experimentalConditions/H1resonanceFrequency_Hz": 63_870_000}, "1.5 T"),
    ],
)
def test_physics_is_never_guessed(scan, changes, words):
    with pytest.raises(InputError, match=words):
        run([scan[0].replacing(changes), *scan[1:]])


def test_settings_stand_in_for_the_header(scan):
    bare = scan[0].replacing({"sequenceParameters": [], "acquisitionSystemInformation": []})
    given = {"gradient_echoes.te": "5,12,16", "gradient_echoes.field_strength": 1.5}
    found, _ = run([bare, *scan[1:]], {**given, "gradient_echoes.conjugate": True})
    np.testing.assert_allclose(found, -2 * run(scan)[0], atol=1e-3)


def test_the_sequencers_phantom_is_recovered(tmp_path):
    (path := tmp_path / "small.toml").write_text(
        'version = 1\nkind = "qsm"\n[te]\nvalues = [5, 11, 20]\n[simulation]\nsnr = 600\n'
        "fineness = 2\ncoils = 2\n[geometry]\nmatrix = [40, 36, 31]\nfov = [120, 120, 110]\n"
        "tilt = [20, -25, 40]\n"
    )
    protocol = load_protocol(path)
    found, _ = run(simulate(protocol))
    assert protocol.score(lambda _: found)[0].errors["worst region"] < 0.03


def test_a_stack_of_2d_slices_in_k_space(subject):
    axes, (depth, height, width) = (-2, -1), subject.field.shape
    images = np.fft.ifftshift(subject.echoes(TIMES), axes)
    kspace = np.fft.fftshift(np.fft.fft2(images), axes)
    fov = {"x": width, "y": height, "z": 1}
    sizes = {f"encoding/{name}Space/fieldOfView_mm": fov for name in ("encoded", "recon")}
    scan = [scan_header((1, height, width), **physics(TIMES)).replacing(sizes)]
    way = dict(zip(("read_dir", "phase_dir", "slice_dir"), tilted(30), strict=True))
    for echo, z in np.ndindex(len(TIMES), depth):
        place = {"slice": z * 5 % depth, "position": z * way["slice_dir"], **way}
        scan.append(lines(kspace[:, echo, z : z + 1], contrast=echo, **place))

    assert subject.worst_region(run(scan)[0]) < 0.03
