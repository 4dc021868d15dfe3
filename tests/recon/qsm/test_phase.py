import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from recon.errors import ReconError
from recon.qsm.coils import combine_echoes
from recon.qsm.field import fit_frequency
from recon.qsm.mask import find_mask
from recon.qsm.phase_scale import whole_turn
from recon.qsm.vsharp import remove_background
from tests.qsm_scans import places
from tests.support import complex_noise

SHAPE = (20, 22, 24)
WHERE = places(SHAPE, (1, 1, 1))
RADIUS = np.linalg.norm(WHERE, axis=-1)


@settings(max_examples=10, deadline=None, derandomize=True)
@given(
    gaps=st.lists(st.floats(2, 8), min_size=2, max_size=6),
    offset=st.floats(-600, 600),
    coils=st.integers(1, 4),
)
def test_the_frequency_survives_wraps_uneven_echoes_and_any_coil_phase(gaps, offset, coils):
    times, rng = np.cumsum(gaps), np.random.default_rng(0)
    hertz = offset + 25 * WHERE[..., 0] + 1.2 * WHERE[..., 1] * WHERE[..., 2]
    maps = complex_noise(rng, coils, 1, *SHAPE)
    images = maps * np.exp(2e-3j * np.pi * hertz * times[:, None, None, None])

    found = fit_frequency(combine_echoes(images.astype(np.complex64)), times, RADIUS < 10)

    assert np.ptp((found - hertz)[RADIUS < 10]) < 0.05


def test_a_bipolar_readout_adds_only_a_ramp():
    times, hertz = np.array([4.0, 8, 12, 16]), 30 * np.exp(-(RADIUS**2) / 20)
    shift = np.array([1, -1, 1, -1])[:, None, None, None] * (0.5 + 0.1 * WHERE[..., 2])
    column = times[:, None, None, None]
    images = np.exp(2e-3j * np.pi * hertz * column + 1j * shift - column / (10 + 4 * RADIUS))

    error = fit_frequency(images, times, np.ones(SHAPE, bool)) - hertz

    assert np.abs(np.diff(error, 2, axis=2)).max() < 0.01
    assert np.abs(np.diff(error, axis=0)).max() < 0.01


@pytest.mark.parametrize("voxel", [(1, 1, 1), (2.5, 0.9, 0.7)])
def test_a_harmonic_field_is_removed_whatever_the_voxels(voxel):
    z, y, x = np.moveaxis(places(SHAPE, voxel), -1, 0)
    field = 3 + 0.1 * x + 0.01 * (x * x + y * y - 2 * z * z) + 0.02 * x * z

    local, known, _ = remove_background(field, RADIUS < 10, voxel, radius=3, threshold=0.02)

    assert known[RADIUS < 6].all()
    assert np.abs(local).max() < 1e-4 * np.ptp(field)


def test_the_mask_leaves_out_air_and_a_scalp_that_touches_the_brain():
    radius = np.linalg.norm(where := places((56, 56, 56), (1, 1, 1)), axis=-1)
    bridge = (np.abs(where[..., :2]) < 1).all(axis=-1) & (radius < 26)
    tissue = (radius < 21) * np.exp(where[..., 0] / 25) + 2 * ((abs(radius - 25) < 1.2) | bridge)
    image = tissue + 0.05 * complex_noise(np.random.default_rng(0), *tissue.shape)

    mask = find_mask(np.abs(image), image, (1, 1, 1), 0.15)

    assert mask[radius < 19].all()
    assert not mask[radius > 23].any()


def test_the_mask_is_all_of_a_crop_in_tissue_and_none_of_noise():
    noise = complex_noise(np.random.default_rng(0), *SHAPE)
    image = (1 + 0.6 * np.sin(RADIUS)) * np.exp(0.5j * WHERE[..., 0]) + 0.03 * noise

    assert find_mask(np.abs(image), image, (1, 1, 1), 0.15).all()
    with pytest.raises(ReconError, match="no mask"):
        find_mask(np.abs(noise), noise, (1, 1, 1), 0.15)


@pytest.mark.parametrize(
    ("turn", "low", "is_whole"),
    [
        (2 * np.pi, -np.pi, False),
        (2 * np.pi, 0, False),
        (4096, 0, True),
        (8192, -4096, True),
        (6283, -3141, True),
        (360, -180, False),
        (1, 0, False),
        (0.0073, -0.00365, False),
    ],
)
def test_wraps_show_the_scale_of_a_phase(turn, low, is_whole):
    stored = low + turn * (WHERE @ (0.0713, 0.0291, 0.0137) % 1)
    found, _ = whole_turn(np.floor(stored) if is_whole else stored)
    assert found == pytest.approx(turn, rel=0.002)


@pytest.mark.parametrize("gain", [0.02, 1])
def test_a_masked_phase_without_wraps_is_taken_for_radians(gain):
    assert whole_turn(gain * (12.5 + WHERE[..., 0]) * (RADIUS < 9)) == (2 * np.pi, "none")
