"""The cartesian chain on other people's files."""

import subprocess

import h5py
import numpy as np
import pytest

from benchmarks.cartesian_brain import with_bart, with_spinline
from mrdio.recording import read_recording
from tests.scans import reconstruct, relative_error
from tests.support import tool

pytestmark = pytest.mark.shared


@pytest.mark.parametrize(
    ("options", "count", "bound"),
    [
        ("-n 0", 1, 1e-5),
        ("-n 0 -r 3 -k", 3, 1e-5),
        ("-n 0 -a 2 -w 24", 2, 0.02),
        ("-n 0 -a 2", 2, 0.02),
        ("-n 0 -a 4 -w 24", 4, 0.1),
        # The default noise, 0.07 a sample, leaves a floor in the air of a sum of squares.
        ("-C", 1, 0.3),
        ("-C -a 2 -w 24 -r 2", 4, 0.15),
    ],
)
def test_the_generator_s_files_give_its_phantom(tmp_path, options, count, bound):
    path, generator = tmp_path / "scan.h5", tool("ismrmrd_generate_cartesian_shepp_logan")
    subprocess.run([generator, "-m", "128", "-o", path, *options.split()], check=True)
    with h5py.File(path) as file:
        coils = file["dataset/csm"][0].view(np.complex64) * file["dataset/phantom"][0]["real"]
    images, warnings = reconstruct(read_recording(path))
    assert not warnings
    assert [image.head["repetition"] for image in images] == list(range(count))
    for image in images:
        assert relative_error(image.data[0, 0], np.linalg.norm(coils, axis=0)) < bound


def test_the_low_field_scan_shows_a_disc(shared):
    (image,), warnings = reconstruct(read_recording(shared / "data/lowfield-tse/data.mrd"))
    assert not warnings
    assert image.data.shape == (1, 10, 100, 100)
    middle, radius = image.data[0, 5], np.hypot(*(np.indices((100, 100)) - 50))
    assert middle[radius < 25].mean() > 3 * middle[radius > 50].mean()


def test_the_brain_matches_bart(shared):
    kspace = np.load(shared / "data/brain-8coil/cartesian_ksp.npy")
    theirs = with_bart(kspace, tool("bart"))
    # The wavelets and their weights differ, which shows in the noise: a few percent.
    assert relative_error(with_spinline(kspace), theirs) < 0.05
