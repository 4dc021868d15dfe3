"""From an experiment as read and the user's choices to spectra."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from mrdio.errors import InputError
from mrdio.text.tables import read_table
from recon.relaxometry import Exchange, Spectrum, fit_exchange, invert
from recon.relaxometry.inversion import default_points
from recon.relaxometry.kernels import check_kernel, default_grid
from spinline.nmr.experiment import Experiment, fit_matrix
from spinline.nmr.reading import read_experiment

_MOST_MIXING_TIMES = 100


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The options of `spinline invert`; None leaves the choice to the data."""

    kernels: tuple[str, ...] | None
    time_unit: str | None
    method: str
    alpha: str
    inversion_factor: float | None
    equilibrium: Path | None
    magnitude: bool
    points: int | None
    ranges: tuple[tuple[float, float] | None, ...]


@dataclass(frozen=True)
class Analysis:
    settings: Settings  # As resolved.
    spectra: list[Spectrum]  # One, or one for each mixing time.
    warnings: list[str]
    mixing_times: NDArray | None = None  # In ms, rising.
    exchange: Exchange | None = None


def analyse(experiment: Experiment, settings: Settings) -> Analysis:
    kernels = settings.kernels or experiment.kernels
    warnings = list(experiment.warnings)
    if kernels is None:
        kernels = _likely_kernels(experiment)
        if kernels != ("ir", "t2") and experiment.mixing is None:
            warnings.append(f"No --kernels given: {','.join(kernels)} is assumed.")
    axes = _axes(experiment, kernels, settings.time_unit)
    if settings.time_unit is None:
        found = [a.seconds_warning(k) for a, k in zip(experiment.axes, kernels, strict=True)]
        found += [experiment.mixing.seconds_warning("ir")] if experiment.mixing else []
        warnings += filter(None, found)
    if _looks_like_magnitude(experiment, kernels, axes) and not settings.magnitude:
        warnings.append(
            "The recovery falls and rises again without a negative value, as a magnitude does. "
            "If it is one, add --magnitude."
        )
    grids = _grids(kernels, axes, settings)
    ranges = tuple((float(grid[0]), float(grid[-1])) for grid in grids)
    settings = replace(settings, kernels=kernels, ranges=ranges, points=len(grids[0]))
    equilibrium = _equilibrium(experiment, axes, settings) if settings.equilibrium else None

    def solve(signal: NDArray, coordinates: list[NDArray]) -> Spectrum:
        return invert(
            signal,
            coordinates,
            kernels,
            grids=grids,
            method=settings.method,
            alpha=settings.alpha,
            inversion_factor=settings.inversion_factor,
            equilibrium=equilibrium,
            magnitude=settings.magnitude,
        )

    if experiment.mixing is None:
        spectrum = solve(experiment.signal, axes)
        return Analysis(settings, [spectrum], [*warnings, *spectrum.warnings])
    mixing = experiment.mixing.converted("t2", settings.time_unit)
    times = np.unique(mixing)
    if len(times) > _MOST_MIXING_TIMES or equilibrium is not None:
        raise InputError(
            f"The table has {len(times)} mixing times. The exchange fit takes at most "
            f"{_MOST_MIXING_TIMES}, and no equilibrium scan. Check the column names and options."
        )
    spectra = []
    for time in times:
        rows = mixing == time
        spectra.append(solve(experiment.signal[rows], [axis[rows] for axis in axes]))
        warnings += [f"At mixing time {time:g} ms: {text}" for text in spectra[-1].warnings]
    if len(times) == 1:
        return Analysis(settings, spectra, warnings)
    exchange = fit_exchange(spectra, times)
    return Analysis(settings, spectra, [*warnings, *exchange.warnings], times, exchange)


def _axes(experiment: Experiment, kernels: tuple[str, ...], unit: str | None) -> list[NDArray]:
    for kernel in kernels:
        check_kernel(kernel)
    if len(kernels) != len(experiment.axes):
        raise InputError(
            f"The data vary along {' and '.join(axis.name for axis in experiment.axes)}, but the "
            f"kernels are {','.join(kernels)}. Give --kernels one kernel for each axis."
        )
    return [axis.converted(k, unit) for axis, k in zip(experiment.axes, kernels, strict=True)]


def _likely_kernels(experiment: Experiment) -> tuple[str, ...]:
    axes = experiment.axes
    if len(axes) > 2:
        raise InputError(
            f"The table has {len(axes)} axes. Name their kernels, as in --kernels ir,diffusion,t2."
        )
    kernels = ["diffusion" if axis.is_b_value else "t2" for axis in axes]
    if kernels[0] == "diffusion" or experiment.mixing is not None:
        return tuple(kernels)
    if len(axes) == 2:
        return ("ir", kernels[1])
    decay, recovery = (
        invert(experiment.signal, [axes[0].values], [kernel]).relative_residual
        for kernel in ("t2", "ir")
    )
    return ("ir",) if recovery < decay / 1.5 else ("t2",)


def _looks_like_magnitude(
    experiment: Experiment, kernels: tuple[str, ...], axes: list[NDArray]
) -> bool:
    signal = experiment.signal
    if kernels[0] != "ir" or np.iscomplexobj(signal) or np.any(signal < 0):
        return False
    rows = np.nan_to_num(signal).reshape(len(axes[0]), -1).max(axis=1)
    times, index = np.unique(axes[0], return_inverse=True)
    highest = np.zeros(len(times))
    np.maximum.at(highest, index, rows)
    return bool(min(highest[0], highest[-1]) > highest.min() + 0.2 * highest.max())


def _grids(kernels: tuple[str, ...], axes: list[NDArray], settings: Settings) -> list[NDArray]:
    if settings.ranges and len(settings.ranges) != len(axes):
        raise InputError(
            f"--range is given {len(settings.ranges)} times for {len(axes)} axes. Give it once "
            "for each axis, as LOW,HIGH or auto."
        )
    points = settings.points or default_points(len(axes))
    return [
        np.geomspace(*span, points) if span else default_grid(kernel, axis, points)
        for kernel, axis, span in zip(
            kernels, axes, settings.ranges or [None] * len(axes), strict=True
        )
    ]


def _equilibrium(experiment: Experiment, axes: list[NDArray], settings: Settings) -> NDArray:
    """The equilibrium echo train at each tau2 of the experiment."""
    path = settings.equilibrium
    assert path is not None
    assert settings.kernels is not None
    if len(axes) != 2:
        raise InputError("--equilibrium needs data with two axes. Leave it out.")
    values = read_table(path).values
    is_list = min(values.shape) == 1 or len(values) <= 2
    if is_list and experiment.signal.ndim == 2:
        return fit_matrix(values, experiment.axes[1:], path)
    scan = read_experiment(path, dimensions=1)
    times = scan.axes[0].converted(settings.kernels[1], settings.time_unit)
    order = np.argsort(times)
    place = np.rint(np.interp(axes[1], times[order], np.arange(len(times)))).astype(int)
    missing = ~np.isclose(times[order][place], axes[1], rtol=1e-3)
    if missing.any():
        raise InputError(
            f"{path} has no sample at tau2 = {axes[1][missing][0]:g}. The equilibrium scan needs "
            "every tau2 of the data, in the same unit."
        )
    return scan.signal[order][place]
