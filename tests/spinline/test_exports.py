"""An off-centre, oblique phantom must land at the same patient coordinates in every format."""

import json
import subprocess

import nibabel
import numpy as np
import pydicom
import pytest
from PIL import Image as Picture
from scipy.spatial.transform import Rotation

from gadgets.images import axes_meta, make_image
from gadgets.runner import Report
from mrdio.errors import InputError
from mrdio.header import Header
from mrdio.standard import ACQUISITION_HEAD, ismrmrd
from spinline.output.folder import choose_folder
from spinline.output.results import write_result
from spinline.reconstruction import Result
from tests.support import tool

SHAPE, VOXEL = (5, 8, 11), np.array([2.0, 3.0, 4.0])  # (z, y, x); mm along x, y, z.
AXES = Rotation.from_euler("xyz", [20, -15, 30], degrees=True).as_matrix()  # Read, phase, slice.
CENTRE = np.array([12.0, -30.0, 45.0])
MARKER = (1, 6, 2)
# Two slices below the centre voxel (2, 4, 5), two lines after it and three samples before it.
MARKER_LPS = CENTRE + AXES @ (VOXEL * [-3, 2, -1])
VALUES = np.random.default_rng(0).uniform(-50, 900, SHAPE).astype("f")
VALUES[MARKER] = 2000
NAME = "Ørsted^Åse\\../=1+1"


def header(depth):
    space = {
        "matrixSize": {"x": 11, "y": 8, "z": depth},
        "fieldOfView_mm": {"x": 22, "y": 24, "z": 4 * depth},
    }
    return Header.build(
        {
            "subjectInformation": {"patientName": NAME, "patientBirthdate": "1970-01-31"},
            "studyInformation": {"studyDate": "2020-02-29", "studyInstanceUID": "1.2.3.4"},
            "encoding": {"encodedSpace": space, "reconSpace": space},
        }
    )


def head(offset=0.0, number=0):
    made = np.zeros((), ACQUISITION_HEAD)
    made["read_dir"], made["phase_dir"], made["slice_dir"] = AXES.T
    made["position"], made["idx"]["slice"] = CENTRE + offset * AXES[:, 2], number
    return made


def slab():
    return Result(
        header(5), [make_image("T1", "ms", VALUES, header=header(5), head=head())], Report("x", {})
    )


def interleaved_slices(offsets=(-8, -4, 0, 4, 8)):
    images = [
        make_image("T1", "ms", VALUES[z], header=header(1), head=head(offsets[z], number))
        for number, z in enumerate([0, 2, 4, 1, 3])
    ]
    return Result(header(1), images, Report("x", {}))


@pytest.fixture(scope="module", params=[slab, interleaved_slices])
def folder(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("result")
    write_result(request.param(), folder)
    return folder


def marker_in_nifti(path):
    image = nibabel.load(path)
    index = np.unravel_index(image.get_fdata().argmax(), image.shape)
    return (image.affine @ [*index, 1])[:3] * [-1, -1, 1]


def test_nifti_holds_the_values_in_their_place(folder):
    np.testing.assert_array_equal(nibabel.load(folder / "T1.nii.gz").get_fdata().T, VALUES)
    np.testing.assert_allclose(marker_in_nifti(folder / "T1.nii.gz"), MARKER_LPS, atol=1e-3)
    assert json.loads((folder / "T1.json").read_text())["Units"] == "ms"


def test_dicom_holds_the_values_in_their_place_with_patient_and_study(folder):
    slices = [pydicom.dcmread(path) for path in sorted(folder.glob("dicom/T1/*.dcm"))]
    values = [pydicom.pixels.apply_rescale(one.pixel_array, one) for one in slices]
    np.testing.assert_allclose(values, VALUES, atol=1e-4 * np.ptp(VALUES))

    z, row, column = MARKER
    along_row, along_column = np.reshape(slices[z].ImageOrientationPatient, (2, 3))
    row_step, column_step = slices[z].PixelSpacing
    offset = column * column_step * along_row + row * row_step * along_column
    np.testing.assert_allclose(slices[z].ImagePositionPatient + offset, MARKER_LPS, atol=1e-3)
    assert (slices[0].PatientName, slices[0].PatientBirthDate) == ("Ørsted^Åse ../=1+1", "19700131")
    assert (slices[0].StudyInstanceUID, slices[0].StudyDate) == ("1.2.3.4", "20200229")
    assert len({one.SOPInstanceUID for one in slices}) == 5


def test_the_mrd_file_opens_in_the_ismrmrd_package(tmp_path):
    write_result(slab(), tmp_path)

    with ismrmrd.Dataset(tmp_path / "images.h5", mode="r") as file:
        image = file.read_image("image_0", 0)
    np.testing.assert_array_equal(image.data[0], VALUES)
    np.testing.assert_allclose([image.position, image.read_dir], [CENTRE, AXES[:, 0]], atol=1e-5)
    assert (image.meta["Quantity"], image.meta["Units"]) == ("T1", "ms")


@pytest.mark.shared
def test_dcm2niix_turns_our_dicom_into_our_nifti(folder, tmp_path):
    subprocess.run([tool("dcm2niix"), "-f", "out", "-o", tmp_path, folder / "dicom"], check=True)

    theirs, ours = (
        nibabel.as_closest_canonical(nibabel.load(path))
        for path in (tmp_path / "out.nii", folder / "T1.nii.gz")
    )
    np.testing.assert_allclose(theirs.affine, ours.affine, atol=1e-3)
    np.testing.assert_allclose(theirs.get_fdata(), ours.get_fdata(), atol=1e-4 * np.ptp(VALUES))


@pytest.mark.shared
def test_dciodvfy_finds_no_error(folder):
    command = [tool("dciodvfy"), folder / "dicom/T1/00001.dcm"]
    verdict = subprocess.run(command, capture_output=True, text=True, errors="replace").stderr

    assert "MRImage" in verdict
    assert "Error" not in verdict


def test_an_uneven_stack_is_reported(tmp_path):
    write_result(interleaved_slices(offsets=(-8, -4, 0, 4, 20)), tmp_path)

    assert "evenly spaced" in json.loads((tmp_path / "run.json").read_text())["warnings"][0]


def test_a_quantitys_name_stays_text(tmp_path):
    meta = axes_meta(("T$_1", "ms", [1, 10, 100]))
    image = make_image("../$x^$", "$\\", np.ones(3), header=header(1), head=head(), meta=meta)

    write_result(Result(header(1), [image], Report("x", {})), tmp_path / "out")

    assert {path.name for path in tmp_path.rglob("*.*")} == {"images.h5", "run.json", "x.png"}


def test_results_are_replaced_only_on_request_and_leave_no_stale_map(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    folder = choose_folder(None, "out", overwrite=False)
    write_result(slab(), folder)
    (folder / "notes.txt").write_text("mine")

    assert choose_folder(None, "out", overwrite=False).name == "out-2"
    with pytest.raises(InputError, match="--overwrite"):
        choose_folder(folder, "out", overwrite=False)
    other = make_image("T2", "ms", VALUES, header=header(5), head=head())
    write_result(Result(header(5), [other], Report("x", {})), folder)
    assert not list(folder.rglob("T1*"))
    assert (folder / "notes.txt").read_text() == "mine"


def test_a_picture_shows_each_value_in_its_colour_at_the_voxels_shape(tmp_path):
    values = np.zeros(SHAPE[1:])
    values[:, :5] = 100
    image = make_image("T2", "ms", values, header=header(1), head=head())

    write_result(Result(header(1), [image], Report("x", {})), tmp_path)

    pixels = np.asarray(Picture.open(tmp_path / "T2.png"))[:, :-150]  # Without the colour bar.
    top, bottom = ((pixels == end).all(-1) for end in ([253, 231, 36], [68, 1, 84]))  # Viridis.
    assert top.sum() / bottom.sum() == pytest.approx(5 / 6, rel=0.01)
    assert (top | bottom).any(0).sum() / top.any(1).sum() == pytest.approx(22 / 24, rel=0.01)
