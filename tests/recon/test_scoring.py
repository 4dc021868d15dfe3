import numpy as np
import pytest

from recon.scoring import nrmse, voxel_error, worst_region_error

LABELS = np.array([[0, 1, 1, 1], [3, 3, 3, 0]])
VALUES = np.array([[[999, 100, 110, 400], [48, 48, 54, 999]]])
TRUTH = [0, 100, 7, 50]


def test_worst_region_takes_medians_and_skips_unlabelled_voxels():
    assert worst_region_error(VALUES, LABELS, TRUTH) == pytest.approx(0.1)
    assert worst_region_error(VALUES, LABELS, TRUTH, relative=False) == pytest.approx(10)


def test_voxel_error_is_the_mean_over_labelled_voxels():
    assert voxel_error(VALUES, LABELS, TRUTH) == pytest.approx((0.1 + 3 + 0.04 * 2 + 0.08) / 6)


def test_nrmse_ignores_scale_and_what_the_mask_leaves_out():
    truth, image = np.array([1.0, 0, 5]), np.float32([1e-25, 1e-25, 0])
    assert nrmse(image, truth, np.array([1, 1, 0])) == pytest.approx(np.sin(np.pi / 4))
    assert nrmse(0 * image, truth) == 1
