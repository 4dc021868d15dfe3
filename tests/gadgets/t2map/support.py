"""Echo trains of a body with three inserts, drawn finely and encoded with NumPy's own FFT."""

import numpy as np

from recon.scoring import voxel_error, worst_region_error
from tests.scans import coil_images, lines, noise_scans, reconstruct, scan_header
from tests.support import complex_noise

TIMES = 10.0 * np.arange(1, 9)
T2 = np.array([1, 70, 35, 120, 50.0])  # By label; 0 is air.
DENSITY = np.array([0, 0.8, 0.7, 1.0, 0.9])


def _positions(shape):
    return np.meshgrid(*((np.arange(n) - n // 2) / n for n in shape), indexing="ij")


def labels(shape, margin=0.0):
    """Return (z, y, x) labels of rods along z, with 0 also within `margin` of a border."""
    _, y, x = _positions(shape)
    drawn = 1 * (np.hypot(y, x) < 0.44 - margin)
    for label, angle in enumerate((0.3, 2.4, 4.5), start=2):
        distance = np.hypot(y - 0.22 * np.sin(angle), x - 0.22 * np.cos(angle))
        drawn[distance < 0.14 + margin] = 0
        drawn[distance < 0.14 - margin] = label
    return drawn


def echo_images(shape, times=TIMES, t2=T2):
    drawn = labels(shape)
    return DENSITY[drawn] * np.exp(-np.reshape(times, (-1, 1, 1, 1)) / t2[drawn])


def full_kspace(shape, coils=4, times=TIMES, t2=T2):
    """Return (echo, coil, z, y, x), free of noise."""
    fine = (shape[0], 2 * shape[1], 2 * shape[2])
    z, y, x = _positions(fine)
    angles = 2 * np.pi * np.arange(coils).reshape(-1, 1, 1, 1) / coils + 0.5
    towards = y * np.sin(angles) + x * np.cos(angles) + z * np.cos(2 * angles)
    maps = np.exp(2.5 * towards + 1j * (angles + 2 * towards + y))
    images = maps / np.linalg.norm(maps, axis=0) * echo_images(fine, times, t2)[:, None]
    _, top, left = (wide // 2 - size // 2 for wide, size in zip(fine, shape, strict=True))
    return coil_images(images.conj()).conj()[..., top : top + shape[1], left : left + shape[2]] / 2


def random_lines(shape, fold, centre=4, echoes=8):
    """Return (echo, z, y) booleans, denser near the middle, where every echo has `centre` lines."""
    kz, ky, _ = (k[..., 0] for k in _positions(shape))
    waits = np.random.default_rng(5).exponential(size=(echoes, *shape[:2]))
    waits *= (1 + 60 * (kz**2 + ky**2)) * (
        np.hypot(kz * shape[0], ky * shape[1] + 0.5) > centre / 2
    )
    return waits <= np.quantile(waits, 1 / fold, axis=(1, 2), keepdims=True)


def scan(kspace, sampled=True, *, times=TIMES, noise=0.005, scale=1.0, **fields):
    """Return the header, noise scans, and a batch of readouts for each echo."""
    rng = np.random.default_rng(0)
    noisy = scale * (kspace + noise * complex_noise(rng, *kspace.shape))
    masks = np.broadcast_to(sampled, (len(kspace), *kspace.shape[2:4]))
    return [
        scan_header(kspace.shape[2:], sequenceParameters={"TE": list(times)}),
        noise_scans(rng, scale * noise * np.eye(kspace.shape[1]), count=8),
        *(
            lines(noisy[e], mask, contrast=e, **fields)
            for e, mask in enumerate(masks)
            if mask.any()
        ),
    ]


def maps_of(messages, settings=None):
    """Return each quantity as (z, y, x), with slices along z, and the warnings."""
    images, warnings = reconstruct(messages, settings, "t2map")
    maps = {}
    for image in images:
        maps.setdefault(image.meta["Quantity"], []).append(image.data[0])
    return {name: np.concatenate(slices) for name, slices in maps.items()}, warnings


def assert_accurate(found, truth=T2, region=0.025, voxel=0.055):
    scored = labels(found.shape, margin=1.5 / min(found.shape[1:]))
    assert worst_region_error(found, scored, truth) < region
    assert voxel_error(found, scored, truth) < voxel
