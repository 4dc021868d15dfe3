"""Samples in, spectrum out."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike, NDArray

from recon.errors import ReconError
from recon.relaxometry.alpha import check_alpha, choose_alpha
from recon.relaxometry.compression import Compression, compress, multiply_axes
from recon.relaxometry.inversion_factor import fit_inversion_factor
from recon.relaxometry.kernels import RECOVERIES, check_axis, default_grid, kernel_matrix
from recon.relaxometry.magnitude import restore_polarity, rician_to_gaussian
from recon.relaxometry.reduction import Problem, Projection, project_above_noise
from recon.relaxometry.samples import Samples, gather, remove_phase
from recon.relaxometry.spectrum import Spectrum, disagreement, doubts
from recon.relaxometry.tikhonov import solve_dual, solve_tikhonov, thinned

METHODS = ("completion", "direct")
MOST_CELLS = 70_000
_POINTS = {1: 100, 2: 64, 3: 24, 4: 12}  # Default grid points an axis, by number of axes.
_MAGNITUDE_ROUNDS = 4


@dataclass(frozen=True, kw_only=True)
class _Model:
    kinds: tuple[str, ...]
    grids: tuple[NDArray, ...]
    method: str
    alpha: str | float
    inversion_factor: float | None
    noise: float | None
    subtracted: bool

    def matrix(self, axis: int, samples: Samples, factor: float) -> NDArray:
        kind, times, grid = self.kinds[axis], samples.axes[axis], self.grids[axis]
        matrix = kernel_matrix(kind, times, grid, inversion_factor=factor)
        return 1 - matrix if self.subtracted and axis == 0 else matrix

    @property
    def inverted_axes(self) -> list[int]:
        first = 1 if self.subtracted else 0
        return [axis for axis in range(first, len(self.kinds)) if self.kinds[axis] == "ir"]


def invert(
    signal: ArrayLike,
    axes: Sequence[ArrayLike],
    kernels: Sequence[str],
    *,
    grids: Sequence[ArrayLike | None] | None = None,
    method: str = "completion",
    alpha: str | float = "s-curve",
    inversion_factor: float | None = None,
    equilibrium: ArrayLike | None = None,
    magnitude: bool = False,
    noise: float | None = None,
) -> Spectrum:
    """Return the spectrum F >= 0 minimising |K1 F K2^T - M|^2 + alpha |F|^2, in any dimension.

    Args:
        signal: M, real or complex: a grid (axis_1, axis_2, ...) with NaN where nothing was
            measured, or a list of samples (n,).
        axes: Times in ms, or b-values in s/mm²: the grid's axes, or one array (n,) an axis.
        kernels: "ir", "sr", "t2" or "diffusion", one an axis.
        grids: The spectrum's T (ms) or D (mm²/s) values; by default from the sampled range.
        method: For partial data: "completion" of the compressed matrix, or the "direct" fit.
        alpha: "s-curve", "brd" or the weight itself, as for the whole grid.
        inversion_factor: 2 for a perfect inversion; fitted by default.
        equilibrium: The fully recovered signal, which broadcasts against `signal`. The signal is
            subtracted from it, so that the depth of the first axis's inversion drops out.
        magnitude: The signal is a modulus: restore its polarity and remove the Rician floor.
        noise: Standard deviation of one real sample; estimated by default.
    """
    _check_settings(len(axes), kernels, method, inversion_factor, noise)
    if equilibrium is not None:
        if kernels[0] not in RECOVERIES or magnitude:
            raise ReconError(
                "An equilibrium scan goes with signed data whose first kernel is ir or sr. "
                "Leave it out, or change the kernels."
            )
        signal = np.asarray(equilibrium) - np.asarray(signal)
    samples = gather(signal, axes)
    # Unit scale keeps squares of very large or very small signals in range.
    scale = float(np.abs(samples.values).max())
    values, phase = remove_phase(samples.values / scale)
    model = _Model(
        kinds=tuple(kernels),
        grids=_grids(samples, kernels, grids),
        method=method,
        alpha=check_alpha(alpha),
        inversion_factor=inversion_factor,
        noise=None if noise is None else noise / scale,
        subtracted=equilibrium is not None,
    )
    if magnitude:
        result = _solve_magnitude(samples.with_values(np.abs(values)), model)
    else:
        result = _solve(samples.with_values(np.ascontiguousarray(values.real)), model)
    warnings = doubts(result) + ([] if magnitude else _phase_doubts(values, result))
    for own in (result.amplitudes, result.samples.values, result.fit):
        own *= scale
    return replace(
        result,
        noise=result.noise * scale,
        phase=phase + result.phase,
        warnings=(*warnings, *result.warnings),
    )


def default_points(axes: int) -> int:
    """Return the default number of grid points on each of so many axes."""
    return _POINTS.get(axes, 8)


def _solve(samples: Samples, model: _Model) -> Spectrum:
    factor = model.inversion_factor or 2.0
    compression = compress([model.matrix(i, samples, factor) for i in range(len(model.kinds))])
    sign = _sign(samples, compression)
    if sign < 0:
        samples = samples.with_values(-samples.values)
    if model.inversion_factor is None and model.inverted_axes:
        factor = _inversion_factor(samples, model, compression)
        matrices = {axis: model.matrix(axis, samples, factor) for axis in model.inverted_axes}
        compression = _with_axes(compression, matrices)
    projection, noise = project_above_noise(samples, compression, model.noise)
    problem = projection.direct
    if noise is None:
        noise = _noise_of_best_fit(problem, samples)
    completing = (
        model.method == "completion" and len(model.kinds) > 1 and samples.indices is not None
    )
    if completing:
        problem = projection.completed(noise)
    kernel = problem.kernel()
    # Smoothing may cost about as much misfit as the fit can gain from noise. That is counted on
    # the whole grid, so that a random tenth of it gets the same alpha.
    heel = float(
        np.clip(len(kernel) * max(samples.coverage, 0.1) / samples.values.size, 0.002, 0.03)
    )
    scatter = noise / np.sqrt(samples.coverage)
    alpha = choose_alpha(
        kernel, problem.data, model.alpha, noise=scatter, floor=problem.floor, white_heel=heel
    )
    amplitudes = solve_tikhonov(kernel, problem.data, alpha)
    amplitudes = amplitudes.reshape([len(grid) for grid in model.grids])
    warnings = []
    if completing:
        control = solve_tikhonov(projection.direct.kernel(), projection.direct.data, alpha)
        warnings = disagreement(amplitudes, control.reshape(amplitudes.shape))
    return Spectrum(
        amplitudes=amplitudes,
        grids=model.grids,
        kernels=model.kinds,
        alpha=alpha,
        noise=noise,
        ranks=projection.compression.ranks,
        inversion_factor=factor if model.inverted_axes else None,
        phase=0.0 if sign > 0 else np.pi,
        samples=samples,
        fit=samples.predict(multiply_axes(amplitudes, compression.kernels), compression.bases),
        warnings=tuple(warnings),
    )


def _sign(samples: Samples, compression: Compression) -> float:
    """Phasing leaves the sign open; only one of the two has a non-negative spectrum."""
    problem = Projection(samples, compression, 1e-2).direct
    kernel = thinned(problem.kernel())
    overlaps = problem.data @ kernel
    if overlaps.min() >= 0 or overlaps.max() <= 0:  # The other sign's best spectrum is zero.
        return 1.0 if overlaps.min() >= 0 else -1.0
    both = np.stack([problem.data, -problem.data])
    upright, flipped = np.linalg.norm(solve_dual(kernel, both, 1e-4 * np.sum(kernel**2)), axis=1)
    return 1.0 if upright <= flipped else -1.0


def _inversion_factor(samples: Samples, model: _Model, compression: Compression) -> float:
    # Saturation and inversion together span the kernels of every depth in between.
    spans = {
        axis: np.hstack([model.matrix(axis, samples, factor) for factor in (1, 2)])
        for axis in model.inverted_axes
    }
    problem = project_above_noise(samples, _with_axes(compression, spans), model.noise)[0].direct

    def kernels_at(factor: float) -> list[NDArray]:
        kernels = list(problem.compression.kernels)
        for axis in spans:
            kernels[axis] = problem.compression.bases[axis].T @ model.matrix(axis, samples, factor)
        return kernels

    return fit_inversion_factor(problem, kernels_at)


def _with_axes(compression: Compression, matrices: dict[int, NDArray]) -> Compression:
    """Compress some axes anew and keep the others."""
    bases, kernels = list(compression.bases), list(compression.kernels)
    for axis, matrix in matrices.items():
        single = compress([matrix])
        bases[axis], kernels[axis] = single.bases[0], single.kernels[0]
    return Compression(tuple(bases), tuple(kernels))


def _noise_of_best_fit(problem: Problem, samples: Samples) -> float:
    kernel = problem.kernel()
    alpha = 1e-10 * float(np.sum(kernel**2))
    misfit = np.sum((alpha * solve_dual(kernel, problem.data[None], alpha)) ** 2) + problem.floor
    # A non-negative fit to so few samples spends about half of them.
    return float(np.sqrt(misfit * samples.coverage / (samples.values.size / 2)))


def _solve_magnitude(samples: Samples, model: _Model) -> Spectrum:
    """Alternate between the fit and the signs and noise floor that it implies."""
    modulus, signed = samples.values, samples.values
    if model.inverted_axes:
        signed = _signed(samples, model.inverted_axes[0])
    result = _solve(samples.with_values(signed), model)
    for round_ in range(_MAGNITUDE_ROUNDS):
        noise = max(result.noise, 1e-9)
        # The first fit has taken the floor for signal.
        floor = np.pi / 2 * noise**2 if round_ < 2 else 0
        level = np.sqrt(np.maximum(result.fit**2 - floor, 0))
        gaussian = rician_to_gaussian(modulus, noise, signal=level)
        result = _solve(samples.with_values(np.where(result.fit < 0, -gaussian, gaussian)), model)
    return result


def _signed(samples: Samples, axis: int) -> NDArray:
    """The moduli with their polarity restored along `axis`."""
    points = [coordinate.ravel() for coordinate in samples.coordinates()]
    times, column = np.unique(points.pop(axis), return_inverse=True)
    others = np.stack([np.zeros(len(column)), *points])
    curve = np.unique(others, axis=1, return_inverse=True)[1].ravel()
    curves = np.full((curve.max() + 1, len(times)), np.nan)
    curves[curve, column] = samples.values.ravel()
    signs = np.sign(restore_polarity(curves, times, np.isfinite(curves))[curve, column])
    return samples.values * signs.reshape(samples.values.shape)


def _phase_doubts(values: NDArray, result: Spectrum) -> list[str]:
    if not np.iscomplexobj(values):
        return []
    stray = np.sum(values.imag**2) - values.size * (2 * result.noise) ** 2
    share = np.sqrt(max(stray, 0)) / np.linalg.norm(values.real)
    if share < 0.15:
        return []
    return [
        f"After phasing, the imaginary part still holds {share:.0%} of the signal: the phase "
        "changes during the experiment. Check that the values are (real, imaginary) pairs, or "
        "invert the magnitude."
    ]


def _grids(
    samples: Samples, kernels: Sequence[str], given: Sequence[ArrayLike | None] | None
) -> tuple[NDArray, ...]:
    given = [None] * len(kernels) if given is None else given
    if len(given) != len(kernels):
        raise ReconError(f"{len(given)} grids for {len(kernels)} axes. Give one for each axis.")
    grids = []
    for kind, axis, grid in zip(kernels, samples.axes, given, strict=True):
        check_axis(kind, axis)
        if grid is None:
            grid = default_grid(kind, axis, default_points(len(kernels)))
        grid = np.asarray(grid, float)
        if grid.ndim != 1 or len(grid) < 2 or not np.all(np.diff(grid, prepend=0) > 0):
            raise ReconError(f"The {kind} grid must be two or more positive, rising values.")
        grids.append(grid)
    if np.prod([len(grid) for grid in grids], dtype=float) > MOST_CELLS:
        raise ReconError(
            f"A grid of {' × '.join(str(len(grid)) for grid in grids)} points is more than the "
            f"limit of {MOST_CELLS}. Use fewer points on each axis."
        )
    return tuple(grids)


def _check_settings(
    axes: int, kernels: Sequence[str], method: str, factor: float | None, noise: float | None
) -> None:
    if len(kernels) != axes:
        raise ReconError(
            f"The data have {axes} {'axis' if axes == 1 else 'axes'} but the kernels are "
            f"{','.join(kernels)}. Name one kernel for each axis."
        )
    if method not in METHODS:
        raise ReconError(f"There is no method {method!r}. Choose {' or '.join(METHODS)}.")
    if factor is not None and not 1 <= factor <= 2:
        raise ReconError(
            f"The inversion factor is {factor:g}. Give a value from 1 (saturation) to 2 (a "
            "perfect inversion), or none to have it fitted."
        )
    if noise is not None and not 0 < noise < np.inf:
        raise ReconError(f"The noise is {noise:g}. Give a positive value, or none to estimate it.")
