"""Scans of discs along any trajectory, in closed form: nothing here uses a Fourier transform."""

from functools import cache

import numpy as np
from scipy.special import j1

from mrdio.header import Header
from mrdio.readouts import Readouts
from sequencer.kinds.mrf.isochromats import train_echoes
from tests.scans import edited, scan_header
from tests.support import complex_noise

# Centre (x, y) and radius in fields of view: a body, then vials that take its place.
DISCS = ((0, 0, 0.43), (-0.2, -0.12, 0.13), (0.17, -0.16, 0.12), (0.03, 0.22, 0.14))
TRUTH = {
    "T1": np.array([0, 930, 420, 1480, 1900.0]),
    "T2": np.array([0, 74, 41, 118, 205.0]),
    "PD": np.array([0, 0.75, 0.9, 0.6, 1.0]),
}
FRAMES = 480
_TIME = np.arange(FRAMES)
FLIPS = 8 + np.abs(np.sin(np.pi * _TIME / 120)) * np.array([40, 62, 25, 55])[_TIME // 120]
TR = 13 + 1.5 * np.sin(_TIME / 31)


def spiral(size, arms=16, samples=None, turns=None):
    """Return (arm, sample, 2); by default it just meets Nyquist's rule."""
    turns = turns or 0.55 * size / arms
    radius = 0.5 * np.linspace(0, 1, samples or int(2.5 * size * turns + size)) ** 0.7
    return _pairs(radius * np.exp(2j * np.pi * (2 * turns * radius + np.c_[:arms] / arms)))


def radial(size, spokes):
    """Return (spoke, sample, 2) at golden angles, oversampled twofold."""
    angles = np.c_[:spokes] * np.pi * (5**0.5 - 1) / 2
    return _pairs((np.arange(2 * size) - size) / (2 * size) * np.exp(1j * angles))


def cartesian(height, width):
    y, x = ((np.arange(n) - n // 2) / n for n in (height, width))
    return _pairs(x + 1j * y[:, None])


def _pairs(points):
    return np.stack([points.real, points.imag], axis=-1).astype(np.float32)


def samples(points, shape, amplitudes, coils):
    """Return (readout, coil, sample) for regions with `amplitudes`, (readout or 1, region).

    Coils come in pairs, the cosine and sine of one plane wave, so their root sum of squares is 1.
    """
    k = points.astype(float) * shape[::-1]
    steps = np.array(amplitudes, complex)
    steps[:, 1:] -= steps[:, :1]

    def seen(shift):
        q = np.linalg.norm(k - shift, axis=-1) + 1e-9
        return sum(
            step[:, None] * r * j1(2 * np.pi * r * q) / q * np.exp(-2j * np.pi * (k - shift) @ at)
            for step, (*at, r) in zip(steps.T, DISCS, strict=True)
        )

    views = [] if coils > 1 else [seen(0)]
    for pair in range(coils // 2):
        wave = 0.3 * np.array([np.cos(1.7 * pair), np.sin(1.7 * pair)])
        ahead, behind = seen(wave) * np.exp(0.8j), seen(-wave) * np.exp(-0.8j)
        views += [(ahead + behind) / (2 * coils) ** 0.5, (ahead - behind) / (2 * coils) ** 0.5]
    return np.stack(views, axis=1) * np.sqrt(np.prod(shape))


def labels(shape, margin=1.5):
    """Return (y, x) regions from 1, with 0 in air and within `margin` voxels of a border."""
    y, x = np.ix_(*((np.arange(n) - n // 2) / n for n in shape))
    regions = np.zeros(shape, int)
    for number, (across, down, radius) in enumerate(DISCS, start=1):
        beyond = (np.hypot(x - across, y - down) - radius) * min(shape)
        regions[beyond < margin] = 0
        regions[beyond < -margin] = number
    return regions


def plane_header(shape, trajectory="spiral", limits=None, **more):
    limits = {"kspace_encoding_step_1": (0, 9999, 0), **(limits or {})}
    header = scan_header((1, *shape), limits=None if trajectory == "cartesian" else limits, **more)
    return header.replacing({"encoding/trajectory": trajectory})


def along(points, data, **fields):
    """Return readouts with a trajectory, and the given counters."""
    return edited(Readouts.build(data, points), **fields)


def image_scan(points, shape, coils=4):
    """Return the readouts of an image whose regions have the values TRUTH["PD"]."""
    data = samples(points, shape, TRUTH["PD"][None, 1:], coils)
    return along(points, data, kspace_encode_step_1=np.arange(len(points)))


@cache
def _echoes():
    t1, t2, density = (TRUTH[name][1:] for name in ("T1", "T2", "PD"))
    schedule = {"flips": FLIPS, "tr": TR, "te": 2.5, "ti": 18}
    return density * train_echoes(t1, t2, np.zeros(4), **schedule, is_balanced=False)


def fisp_scan(arms, order, shape, *, coils=4, noise=0.003, trajectory="spiral", frames=_TIME):
    """Return the header and readouts of a scan in which `frames` take the arms `order`."""
    lists = {"TR": TR.tolist(), "TE": 2.5, "TI": 18, "flipAngle_deg": FLIPS.tolist()}
    user = {"userParameterString": {"name": "mrf_sequence", "value": "fisp"}}
    header: Header = plane_header(shape, trajectory, sequenceParameters=lists, userParameters=user)
    data = samples(arms[order], shape, _echoes()[frames], coils)
    data += noise * complex_noise(np.random.default_rng(5), *data.shape)
    points = None if trajectory == "cartesian" else arms[order]
    return header, along(points, data, contrast=frames, kspace_encode_step_1=order)
