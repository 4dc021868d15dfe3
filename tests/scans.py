"""Cartesian test scans of an analytic phantom. Nothing here uses the transforms under test."""

from dataclasses import replace

import numpy as np
from scipy.special import j1, spherical_jn

from gadgets import Notice, load_chain, run_chain
from mrdio.header import Header
from mrdio.messages import Image
from mrdio.readouts import Readouts
from mrdio.standard import Flag
from tests.support import complex_noise

DWELL = 5.0
# Value, centre (z, y, x) and half axes, in fields of view. No mirror maps it onto itself.
ELLIPSOIDS = (
    (1.0, (0, 0, 0), (0.4, 0.42, 0.36)),
    (-0.6, (0.05, -0.15, 0.1), (0.2, 0.14, 0.1)),
    (0.7, (-0.1, 0.18, -0.12), (0.15, 0.08, 0.12)),
    (0.5, (0, 0.15, 0.17), (0.2, 0.04, 0.04)),
)


def phantom_kspace(shape, coils=4, oversampling=(1, 1, 1)):
    """Return (coil, z, y, x) k-space in closed form; image values do not depend on `shape`.

    Each coil is a sum of three plane waves. `oversampling` widens the field of view.
    """
    steps = [(np.arange(n) - n // 2) / wider for n, wider in zip(shape, oversampling, strict=True)]
    k = np.stack(np.meshgrid(*steps, indexing="ij"), axis=-1)
    is_3d = shape[0] > 1
    data = []
    for coil in range(coils):
        angle = 2 * np.pi * coil / coils + 0.4
        wave = 0.6 * np.array([is_3d * np.cos(2 * angle + coil), np.sin(angle), np.cos(angle)])
        own = np.array([0, 0.3 * np.cos(angle), -0.3 * np.sin(angle)])
        terms = ((0.6, own), (-0.25j, own + wave), (0.25j, own - wave))
        data.append(np.exp(1j * coil) * sum(a * _transform(k - at, is_3d) for a, at in terms))
    return np.array(data) * np.sqrt(np.prod(shape) / coils) / np.prod(oversampling)


def _transform(k, is_3d):
    total = 0
    for value, centre, axes in ELLIPSOIDS:
        q = 2 * np.pi * np.linalg.norm(k * axes, axis=-1) + 1e-9
        ball = 4 * np.pi * axes[0] * spherical_jn(1, q) / q if is_3d else 2 * np.pi * j1(q) / q
        total = total + value * axes[1] * axes[2] * ball * np.exp(-2j * np.pi * (k @ centre))
    return total


def coil_images(kspace):
    axes = (-3, -2, -1)
    shifted = np.fft.ifftshift(kspace, axes)
    return np.fft.fftshift(np.fft.ifftn(shifted, axes=axes, norm="ortho"), axes)


def true_image(shape, coils=4):
    """Return the (z, y, x) root sum of squares of a full, noiseless scan."""
    return np.linalg.norm(coil_images(phantom_kspace(shape, coils)), axis=0)


def scan_header(shape, *, recon=None, oversampling=(1, 1, 1), limits=None, **more):
    """`limits` maps the header's names of counters to (minimum, maximum, centre)."""

    def space(matrix, wider):
        return {
            "matrixSize": dict(zip("xyz", matrix[::-1], strict=True)),
            "fieldOfView_mm": dict(zip("xyz", 200.0 * np.array(wider[::-1]), strict=True)),
        }

    ranges = {
        "kspace_encoding_step_1": (0, shape[1] - 1, shape[1] // 2),
        "kspace_encoding_step_2": (0, shape[0] - 1, shape[0] // 2),
        **(limits or {}),
    }
    encoding = {
        "encodedSpace": space(shape, oversampling),
        "reconSpace": space(recon or shape, (1, 1, 1)),
        "encodingLimits": {
            name: dict(zip(("minimum", "maximum", "center"), ends, strict=True))
            for name, ends in ranges.items()
        },
        "trajectory": "cartesian",
    }
    return Header.build({"encoding": encoding, **more})


def lines(kspace, sampled=True, **fields):
    """Return the readouts of (coil, z, y, x) k-space where the (z, y) mask `sampled` is true."""
    z, y = np.nonzero(np.broadcast_to(sampled, kspace.shape[1:3]))
    readouts = Readouts.build(kspace[:, z, y].swapaxes(0, 1))
    steps = {"kspace_encode_step_1": y, "kspace_encode_step_2": z}
    return edited(readouts, **{"sample_time_us": DWELL, **steps, **fields})


def edited(readouts, data=None, **fields):
    """Return a copy with other data, counters or fields of the head."""
    copy = replace(readouts, heads=readouts.heads.copy())
    if data is not None:
        copy = Readouts.build(data, heads=readouts.heads)
    for name, value in fields.items():
        (copy.heads if name in copy.heads.dtype.names else copy.heads["idx"])[name] = value
    return copy


def noise_scans(rng, mixing, count=32, samples=128, dwell=DWELL):
    """Return noise scans whose covariance, at the data's dwell time, is mixing mixing^H."""
    noise = mixing @ complex_noise(rng, count, len(mixing), samples) * np.sqrt(DWELL / dwell)
    return edited(Readouts.build(noise), flags=Flag.NOISE, sample_time_us=dwell)


def one_by_one(*batches):
    return [batch[row : row + 1] for batch in batches for row in range(len(batch))]


def shuffled(rng, *batches):
    singles = one_by_one(*batches)
    return [singles[index] for index in rng.permutation(len(singles))]


def reconstruct(messages, settings=None, chain="cartesian"):
    """Return the images and the warnings of a chain."""
    results = list(run_chain(load_chain(chain, settings), messages))
    images = [result for result in results if isinstance(result, Image)]
    return images, [result.text for result in results if isinstance(result, Notice)]


def relative_error(image, truth):
    assert image.shape == truth.shape
    return np.linalg.norm(image - truth) / np.linalg.norm(truth)
