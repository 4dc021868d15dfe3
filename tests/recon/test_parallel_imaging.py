import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from recon.cartesian.sampling import noise_at_edge
from recon.cartesian.sense import combine_coils, sense_normal
from recon.coils.calibration import calibration_block, calibration_box
from recon.coils.espirit import espirit_maps
from recon.fourier import to_image, to_kspace
from recon.wavelets import shrink_wavelets
from tests.scans import coil_images, phantom_kspace
from tests.support import complex_noise

SHAPES = st.tuples(st.integers(1, 9), st.integers(1, 20), st.integers(1, 20))


@pytest.mark.parametrize(
    ("shape", "coils", "noise"),
    [((1, 101, 90), 8, 0), ((1, 64, 64), 2, 0), ((1, 48, 48), 8, 0.2), ((35, 40, 36), 6, 0.02)],
)
def test_espirit_finds_the_coils_wherever_the_object_is(shape, coils, noise):
    kspace = phantom_kspace(shape, coils)
    noisy = kspace + noise * complex_noise(np.random.default_rng(0), *kspace.shape)
    maps = espirit_maps(calibration_block(noisy, np.ones(shape, bool)), shape)
    images = coil_images(kspace)
    strength = np.linalg.norm(images, axis=0)
    inside = strength > 0.15
    agreement = np.abs(combine_coils(images, maps))[inside] / strength[inside]
    assert maps.dtype == np.complex64
    assert agreement.min() > 0.95
    assert agreement.mean() > 0.998 - noise**2 / 4  # The angle of error goes as the noise.
    assert not maps[:, 0, 0, 0].any()


def test_the_maps_of_a_ring_of_coils_leave_the_image_a_smooth_phase():
    y, x = np.mgrid[-1:1:64j, -1:1:64j]
    wires = 1.5 * np.exp(2j * np.pi * np.arange(8) / 8)
    inside = np.hypot(x / 0.7, y / 0.9) < 1
    images = inside / (x + 1j * y - wires[:, None, None, None])  # The field of a straight wire.
    calibration = calibration_block(to_kspace(images), np.ones((1, 64, 64), bool))
    image = combine_coils(images, espirit_maps(calibration, (1, 64, 64)))[0] * inside
    for steps in (image[1:] * image[:-1].conj(), image[:, 1:] * image[:, :-1].conj()):
        assert np.abs(np.angle(steps[steps != 0])).max() < 0.3


def test_the_calibration_box_is_the_full_centre():
    sampled = np.zeros((1, 40, 50), bool)
    sampled[:, ::2] = True
    assert calibration_box(sampled) is None
    sampled[:, 16:27] = True
    assert calibration_box(sampled) == (slice(0, 1), slice(16, 27), slice(13, 37))


@given(SHAPES, st.booleans())
def test_the_quick_normal_operator_is_the_plain_one(shape, whole_lines):
    rng = np.random.default_rng(0)
    maps, image = complex_noise(rng, 3, *shape), complex_noise(rng, *shape)
    sampled = np.broadcast_to(rng.random((*shape[:2], 1) if whole_lines else shape) < 0.5, shape)
    plain = combine_coils(to_image(sampled * to_kspace(maps * image)), maps)
    assert np.allclose(sense_normal(maps, sampled)(image), plain)


@given(SHAPES)
def test_the_compiled_normal_operator_of_lines_is_the_plain_one(shape):
    rng = np.random.default_rng(1)
    maps, image = complex_noise(rng, 3, *shape), complex_noise(rng, *shape)
    weights = np.broadcast_to(rng.random((shape[1], 1)), shape)
    plain = combine_coils(to_image(weights * to_kspace(maps * image)), maps)
    found = sense_normal(maps.astype(np.complex64), weights)(image.astype(np.complex64))
    assert np.allclose(found, plain, atol=1e-4)


@given(SHAPES)
def test_wavelet_shrinkage_is_the_identity_at_zero_and_never_expands(shape):
    rng = np.random.default_rng(0)
    one, other = complex_noise(rng, 2, *shape).astype(np.complex64)
    assert np.allclose(shrink_wavelets(one, 0, rng.integers(16, size=3)), one, atol=1e-5)
    apart = shrink_wavelets(one, 0.5) - shrink_wavelets(other, 0.5)
    assert apart.dtype == np.complex64
    assert np.linalg.norm(apart) <= np.linalg.norm(one - other) * 1.0001


def test_the_edge_of_kspace_shows_the_noise():
    kspace = phantom_kspace((1, 64, 64), 8)
    noisy = kspace + 0.03 * complex_noise(np.random.default_rng(0), *kspace.shape)
    assert noise_at_edge(noisy, np.ones((1, 64, 64), bool)) == pytest.approx(0.03, rel=0.1)
