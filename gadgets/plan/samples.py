"""Turns the samples of a receiver into those that the plan's header describes."""

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from gadgets.plan.folder import Form
from gadgets.plan.order import OTHER_PLAN
from mrdio.errors import InputError
from mrdio.readouts import Readouts

MAX_OVERSAMPLING = 8


def oversampling(length: int, planned: int) -> int | None:
    """Return by how much a receiver has oversampled, if `length` samples can be `planned` ones."""
    factor, rest = divmod(length, planned)
    return factor if 1 <= factor <= MAX_OVERSAMPLING and not rest else None


def checked_oversampling(readouts: Readouts, form: Form) -> int:
    """Return the receiver's factor for imaging readouts, or refuse them."""
    length = readouts.data.shape[2]
    factor = 1 if length == form.kept else oversampling(length, form.samples)
    if factor is None:
        raise InputError(
            f"The scan does not fit the plan: a readout has {length} samples, where the sequence "
            f"takes {form.samples}. {OTHER_PLAN}"
        )
    dwell = form.dwell_us * (form.samples / length if form.averaged else 1 / factor)
    found = readouts.heads["sample_time_us"]
    # Some writers give none, some round it down to whole µs, and some ignore their oversampling.
    fits = np.isclose(found[:, None], [0, dwell, np.floor(dwell), form.dwell_us], rtol=0.01)
    if not fits.any(axis=1).all():
        raise InputError(
            f"The scan does not fit the plan: its {length} samples are "
            f"{found[~fits.any(axis=1)][0]:g} µs apart, not {dwell:g}. {OTHER_PLAN}"
        )
    return factor


def lines(data: NDArray, factor: int, form: Form) -> tuple[NDArray, float]:
    """Return (readout, coil, kept sample) for Cartesian `data`, and their dwell in µs."""
    if form.averaged:
        parts = data.reshape(*data.shape[:2], form.kept, -1)
        return parts.mean(axis=3), form.dwell_us * form.samples / form.kept
    return _decimated(data, factor)[..., : form.kept], form.dwell_us


def arms(data: NDArray, factor: int, points: NDArray) -> tuple[NDArray, NDArray]:
    """Return the samples that lie on the arms `points`, (readout, sample, 2), and their k."""
    kept = points.shape[1]
    if factor == 1:
        return data[..., :kept], points
    from scipy.interpolate import CubicSpline

    places = (np.arange(data.shape[2]) - (factor - 1) / 2) / factor
    inside = (places >= 0) & (places <= kept - 1)
    return data[..., inside], CubicSpline(np.arange(kept), points, axis=1)(places[inside])


def _decimated(data: NDArray, factor: int) -> NDArray:
    """Keep the planned band. Each sample lies in the middle of the `factor` that it replaces."""
    if factor == 1:
        return data
    length = data.shape[2] // factor
    # A rising frequency in time is a falling position, so the band is that of a centred image.
    band = np.rint(fft.fftfreq(length) * length).astype(int)
    shift = np.exp(-1j * np.pi * band * (factor - 1) / (factor * length))
    return fft.fft(fft.ifft(data)[..., band] * shift.astype(np.complex64))
