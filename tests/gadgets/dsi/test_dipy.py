"""DIPY's measured scan through `import` and `replay`, and the result back in DIPY."""

import json

import nibabel
import numpy as np
import pydicom
import pytest

from tests.dsi_scans import angle, subset
from tests.scans import relative_error
from tests.support import assert_refused, spinline, unavailable

pytestmark = pytest.mark.shared


def dipy_files(name):
    try:
        from dipy.data import get_fnames
    except ImportError:
        unavailable("DIPY is not installed")
    return get_fnames(name=name)


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    """The folder of results for a third of small_101D, and the volumes kept."""
    folder = tmp_path_factory.mktemp("dsi")
    image, bval, bvec = dipy_files("small_101D")
    full, kept = nibabel.load(image), subset(range(102), np.random.default_rng(0), 3)
    nibabel.Nifti1Image(full.get_fdata()[..., kept], full.affine).to_filename(folder / "dwi.nii")
    np.savetxt(folder / "dwi.bval", np.loadtxt(bval)[None, kept])
    np.savetxt(folder / "dwi.bvec", np.loadtxt(bvec)[:, kept])
    assert spinline("import", "dwi.nii", "-o", "dwi.h5", cwd=folder).returncode == 0
    assert spinline("replay", "dwi.h5", "-o", "out", cwd=folder).returncode == 0
    return folder / "out", kept


def q_vectors(bval, bvec):
    return np.loadtxt(bvec).T * np.sqrt(np.loadtxt(bval))[:, None]


def test_small_101d_is_recovered_better_than_by_filling(result):
    folder, kept = result
    image, bval, bvec = dipy_files("small_101D")
    full, q = nibabel.load(image).get_fdata(), q_vectors(bval, bvec)
    made = q_vectors(folder / "dwi.bval", folder / "dwi.bvec")
    rows = np.linalg.norm(q[:, None] - made, axis=2).argmin(axis=1)
    found = nibabel.load(folder / "dwi.nii.gz").get_fdata()[..., rows]
    apart = np.minimum(*(np.linalg.norm(q[:, None] - s * q[kept], axis=2) for s in (1, -1)))
    nearest, zeros = full[..., kept[apart.argmin(axis=1)]], full * np.isin(range(102), kept)

    assert len(made) == 203
    assert relative_error(found, full) < 0.7 * relative_error(nearest, full)
    assert relative_error(found, full) < 0.3 * relative_error(zeros, full)
    assert not json.loads((folder / "run.json").read_text())["warnings"]
    first = pydicom.dcmread(folder / "dicom" / "dwi" / "00001.dcm")
    assert first.DiffusionBValue == np.loadtxt(bval)[0]
    assert not (folder / "dicom" / "propagator").exists()


def test_dipy_finds_our_peaks_in_our_nifti(result):
    from dipy.core.gradients import gradient_table
    from dipy.data import default_sphere
    from dipy.io.gradients import read_bvals_bvecs
    from dipy.io.image import load_nifti
    from dipy.reconst.dsi import DiffusionSpectrumModel

    folder, _ = result
    data, affine = load_nifti(folder / "dwi.nii.gz")
    b_values, directions = read_bvals_bvecs(str(folder / "dwi.bval"), str(folder / "dwi.bvec"))
    gfa, peaks = (load_nifti(folder / f"{name}.nii.gz")[0] for name in ("GFA", "peaks"))
    clearest = gfa > np.percentile(gfa, 90)
    model = DiffusionSpectrumModel(gradient_table(b_values, bvecs=directions))
    theirs = default_sphere.vertices[model.fit(data[clearest]).odf(default_sphere).argmax(axis=1)]
    assert np.linalg.det(affine) < 0  # So the .bvec is along the voxels' axes.
    in_ras = theirs @ (affine[:3, :3] / np.linalg.norm(affine[:3, :3], axis=0)).T
    # Their sphere's points are 8° apart.
    assert np.median(list(map(angle, in_ras, peaks[clearest][:, :3]))) < 6


def test_a_shell_is_refused(tmp_path):
    image, bval, bvec = dipy_files("small_64D")
    spinline("import", image, "--bval", bval, "--bvec", bvec, "-o", tmp_path / "dti.h5")
    assert_refused(spinline("replay", tmp_path / "dti.h5", "-o", tmp_path / "out"), "shells")
