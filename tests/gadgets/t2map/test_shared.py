"""The t2map chain on other people's data."""

import numpy as np
import pytest
from scipy.io import loadmat

from mrdio.recording import read_recording
from recon.scoring import voxel_error, worst_region_error
from tests.gadgets.t2map.support import maps_of
from tests.gadgets.t2map.test_images import stream

pytestmark = pytest.mark.shared


def test_the_sample_scan_meets_its_bounds(shared):
    truth = np.load(shared / "scans/t2map.truth.npz")

    maps, warnings = maps_of(read_recording(shared / "scans/t2map.h5"))

    assert warnings == []
    assert worst_region_error(maps["T2"], truth["labels"], truth["T2"]) <= 0.025
    assert voxel_error(maps["T2"], truth["labels"], truth["T2"]) <= 0.055


def test_measured_white_matter_has_its_authors_t2(shared):
    def load(name):
        contents = loadmat(shared / "data/brain-32echo" / name)
        return next(value for key, value in contents.items() if key[0] != "_").squeeze()

    series = np.moveaxis(load("vol.mat"), -1, 0)[:, None]
    white = load("brain_classified_SS.mat") == 3

    maps, _ = maps_of(stream(series, 10.0 * np.arange(1, 33)))

    # Theirs is the main pool's alone; one exponential also takes in myelin water and CSF.
    expected = np.median(load("IEW_gmT2_regNNLS_map.mat")[white])
    assert np.median(maps["T2"][0][white]) == pytest.approx(expected, rel=0.05)
    assert not maps["T2"][0, :10, :10].any()
