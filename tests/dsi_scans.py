"""Diffusion scans with a known truth, made without the code under test."""

import itertools

import numpy as np

from mrdio import Image
from mrdio.standard import IMAGE_HEAD
from tests.scans import reconstruct, scan_header


def ball(squared_radius=25):
    """Return the integer points of a ball, the origin first."""
    reach = range(-int(squared_radius**0.5), int(squared_radius**0.5) + 1)
    points = [p for p in itertools.product(reach, repeat=3) if np.dot(p, p) <= squared_radius]
    return np.array(sorted(points, key=lambda p: np.dot(p, p)))


def table(points, b_step=280):
    lengths = np.linalg.norm(points, axis=1)
    return b_step * lengths**2, points / np.maximum(lengths, 1e-9)[:, None]


def tensors(points, fibres, b_step=280, axial=1.7e-3, radial=0.3e-3):
    """Return (point,) for equal Gaussian bundles along (fibre, 3) directions."""
    fibres = np.array(fibres) / np.linalg.norm(fibres, axis=1, keepdims=True)
    exponents = radial * (points**2).sum(axis=1) + (axial - radial) * (fibres @ points.T) ** 2
    return np.exp(-b_step * exponents).mean(axis=0)


def crossings(points, rng, shape=(1, 6, 7), **more):
    """Return (point, z, y, x) with one or two random bundles in each voxel."""
    count = int(np.prod(shape))
    voxels = [tensors(points, rng.standard_normal((1 + n % 2, 3)), **more) for n in range(count)]
    return np.array(voxels).T.reshape(-1, *shape)


def rician(signal, rng, snr):
    return np.hypot(
        signal + rng.normal(0, 1 / snr, signal.shape), rng.normal(0, 1 / snr, signal.shape)
    )


def subset(points, rng, acceleration):
    others = rng.choice(len(points) - 1, round(len(points) / acceleration) - 1, replace=False)
    return np.r_[0, 1 + others]


def diffusion_header(b_values, directions, shape, dimension="contrast", **more):
    entries = [
        {"gradientDirection": dict(zip(("rl", "ap", "fh"), way, strict=True)), "bvalue": b}
        for b, way in zip(b_values.tolist(), directions.tolist(), strict=True)
    ]
    sequence = {"diffusionDimension": dimension, "diffusion": entries}
    return scan_header(shape, sequenceParameters=sequence, **more)


def image(values, **fields):
    head = np.zeros((), IMAGE_HEAD)
    head["read_dir"], head["phase_dir"], head["slice_dir"] = np.eye(3)
    head["matrix_size"], head["channels"], head["data_type"] = values.shape[::-1], 1, 5
    for name, value in fields.items():
        head[name] = value
    return Image(head, values[None].astype(np.float32))


def image_scan(points, signals, kept, b_step=280):
    """Return a scan whose header lists all `points`, of which only `kept` arrive."""
    header = diffusion_header(*table(points, b_step), signals.shape[1:])
    return [header, *(image(signals[index], contrast=index) for index in kept)]


def run(messages, **settings):
    """Return each quantity as (image and channel, z, y, x), and the warnings."""
    images, warnings = reconstruct(messages, {f"dsi.{k}": v for k, v in settings.items()}, "dsi")
    names = {one.meta["Quantity"] for one in images}
    stacks = {name: [one.data for one in images if one.meta["Quantity"] == name] for name in names}
    return {name: np.concatenate(stack) for name, stack in stacks.items()}, warnings


def angle(one, other):
    """Return the degrees between two axes."""
    cosine = abs(np.dot(one, other)) / np.linalg.norm(one) / np.linalg.norm(other)
    return np.degrees(np.arccos(min(cosine, 1)))
