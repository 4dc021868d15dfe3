import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mrdio.header import Header
from mrdio.standard import Flag
from tests.scans import (
    coil_images,
    edited,
    lines,
    noise_scans,
    phantom_kspace,
    reconstruct,
    relative_error,
    scan_header,
    shuffled,
    true_image,
)
from tests.support import complex_noise

SHAPE = (1, 63, 56)
HEADER, KSPACE, TRUTH = scan_header(SHAPE), phantom_kspace(SHAPE, 8), true_image(SHAPE, 8)
ROWS = np.arange(63)
CENTRE, THIRDS = abs(ROWS - 31) <= 8, ROWS % 3 == 1
# Not zero: the maps cut off the ringing around the object.
UNFOLDED = 0.03


def error_of(messages, truth=TRUTH, settings=None):
    images, warnings = reconstruct(messages, settings)
    assert not warnings
    return max(relative_error(image.data[0], truth) for image in images)


@given(st.tuples(st.sampled_from([1, 2, 5]), st.integers(8, 21), st.integers(8, 21)))
def test_a_full_scan_of_any_size_gives_its_image(shape):
    assert error_of([scan_header(shape), lines(phantom_kspace(shape))], true_image(shape)) < 1e-5


@pytest.mark.parametrize(
    ("encoded", "wider", "recon"),
    [
        ((1, 48, 96), (1, 1, 2), (1, 48, 48)),
        ((1, 72, 90), (1, 1.5, 2), (1, 48, 45)),
        ((20, 33, 32), (1.25, 1, 1), (16, 33, 32)),
    ],
)
def test_oversampling_is_cropped(encoded, wider, recon):
    header = scan_header(encoded, recon=recon, oversampling=wider)
    scan = [header, lines(phantom_kspace(encoded, oversampling=wider))]
    # Only ringing differs, which wraps at another distance.
    assert error_of(scan, true_image(recon)) < 0.03


def test_a_finer_recon_matrix_interpolates():
    (image,), _ = reconstruct([scan_header(SHAPE, recon=(1, 189, 112)), lines(KSPACE)])
    assert relative_error(image.data[0, :, 1::3, ::2], TRUTH) < 1e-5


def test_each_slice_contrast_and_repetition_has_its_own_image():
    frames = list(np.ndindex(2, 3, 2))
    gains = {frame: 1 + number for number, frame in enumerate(frames)}
    scan = [
        lines(gains[s, c, r] * KSPACE, slice=s, contrast=c, repetition=r, position=(0, 0, 5 * s))
        for s, c, r in frames
    ]
    for together in (False, True):
        messages = [HEADER, *shuffled(np.random.default_rng(0), *scan)]
        images, _ = reconstruct(messages, {"accumulate.contrasts": together})
        found = [image.head[["slice", "contrast", "repetition"]].item() for image in images]
        assert sorted(found) == frames
        for frame, image in zip(found, images, strict=True):
            assert relative_error(image.data[0], gains[frame] * TRUTH) < 1e-5
            assert image.head["position"][2] == 5 * frame[0]


@pytest.mark.parametrize("axis", [0, 1, 2])
@pytest.mark.parametrize("side", [1, -1])
def test_partial_fourier_halves_the_error_of_zero_filling(axis, side):
    shape = (24, 25, 24)
    kept = side * (np.indices(shape)[axis] - 12) >= -4
    scan = [scan_header(shape), lines(phantom_kspace(shape, 2) * kept, kept.any(axis=2))]
    truth = true_image(shape, 2)
    assert error_of(scan, truth) < 0.5 * error_of(scan, truth, {"partial_fourier.steps": 0})


def test_an_oversampled_asymmetric_echo_is_filled_in():
    encoded, wider = (1, 63, 112), (1, 1, 2)
    full = lines(phantom_kspace(encoded, 8, wider))
    header = scan_header(encoded, recon=SHAPE, oversampling=wider)
    scan = [header, edited(full, full.data[..., 35:], center_sample=21)]
    assert error_of(scan) < 0.5 * error_of(scan, settings={"partial_fourier.steps": 0})


CALIBRATIONS = {
    "unflagged": [lines(KSPACE, THIRDS | CENTRE)],
    "embedded": [lines(KSPACE, THIRDS), lines(KSPACE, CENTRE & ~THIRDS, flags=Flag.CALIBRATION)],
    "separate, last": [lines(KSPACE, THIRDS), lines(7j * KSPACE, CENTRE, flags=Flag.CALIBRATION)],
    "separate, once for a series": [
        lines(7j * KSPACE, CENTRE, flags=Flag.CALIBRATION),
        *(lines(KSPACE, THIRDS, repetition=number) for number in (0, 1)),
    ],
    "interleaved in time": [lines(KSPACE, n == ROWS % 3, repetition=n) for n in range(3)],
    "zeros inside lines": [
        lines(KSPACE * ((np.random.default_rng(0).random((63, 56)) < 0.4) | CENTRE[:, None]))
    ],
    "with partial Fourier": [lines(KSPACE, ((ROWS % 2 == 1) | CENTRE) & (ROWS > 15))],
}


@pytest.mark.parametrize("kind", CALIBRATIONS)
def test_missing_lines_are_filled_in(kind):
    scan = [HEADER, *CALIBRATIONS[kind]]
    assert error_of(scan) < UNFOLDED < error_of(scan, settings={"sense.steps": 1})


def test_calibration_may_have_an_encoding_space_of_its_own():
    small = (1, 20, 24)
    other = scan_header(small).xml
    encoding = other[other.index("<encoding>") : other.index("</ismrmrdHeader>")]
    header = Header(HEADER.xml.replace("</encoding>", "</encoding>" + encoding))
    reference = lines(phantom_kspace(small, 8), flags=Flag.CALIBRATION, encoding_space_ref=1)
    assert error_of([header, reference, lines(KSPACE, THIRDS)]) < UNFOLDED


def test_a_volume_undersampled_along_both_axes_is_unfolded():
    shape = (24, 32, 25)
    z, y = np.indices(shape[:2])
    sampled = ((z % 2 == 0) & (y % 2 == 0)) | ((abs(z - 12) < 6) & (abs(y - 16) < 6))
    scan = [scan_header(shape), lines(phantom_kspace(shape, 8), sampled)]
    # So coarse a grid rings more, outside the maps.
    assert error_of(scan, true_image(shape, 8)) < 2 * UNFOLDED


@pytest.mark.parametrize("scale", [1e-7, 1e7])
@pytest.mark.parametrize("has_noise_scans", [False, True])
def test_neither_scale_nor_order_changes_a_noisy_image(scale, has_noise_scans):
    rng = np.random.default_rng(0)
    mixing = 0.02 * (np.eye(8) + 0.2 * complex_noise(rng, 8, 8))
    noisy = KSPACE + np.tensordot(mixing, complex_noise(rng, *KSPACE.shape), 1)
    scan = [lines(noisy, THIRDS | CENTRE), *[noise_scans(rng, mixing)] * has_noise_scans]
    (plain,), _ = reconstruct([HEADER, *scan])
    changed = shuffled(rng, *(edited(batch, batch.data * scale) for batch in scan))
    assert error_of([HEADER, *changed], plain.data[0] * scale) < 1e-3
    # Whitening weights the coils by their inverse noise, which shades the image.
    weights = np.linalg.inv(mixing) if has_noise_scans else np.eye(8)
    shaded = np.linalg.norm(coil_images(np.tensordot(weights, KSPACE, 1)), axis=0)
    assert np.corrcoef(plain.data.ravel(), shaded.ravel())[0, 1] > 0.99


@pytest.mark.parametrize(
    ("kspace", "sampled", "words"),
    [
        (KSPACE, THIRDS, "calibration region"),
        (KSPACE, ROWS < 20, "short of the centre"),
        (KSPACE[:1], THIRDS | CENTRE, "Aliasing may remain"),
    ],
)
def test_data_that_cannot_give_a_clean_image_get_a_warning(kspace, sampled, words):
    _, (warning,) = reconstruct([HEADER, lines(kspace, sampled)])
    assert words in warning


def test_combining_by_maps_has_less_background_than_root_sum_of_squares():
    noisy = KSPACE + 0.05 * complex_noise(np.random.default_rng(0), *KSPACE.shape)
    by_squares = relative_error(np.linalg.norm(coil_images(noisy), axis=0), TRUTH)
    assert error_of([HEADER, lines(noisy)], settings={"coil_maps.always": True}) < by_squares / 2
