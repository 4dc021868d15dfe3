"""Figures of a spectrum with its fit, and of exchange over mixing time."""

from itertools import combinations

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from numpy.typing import NDArray

from recon.relaxometry import Exchange, Spectrum
from recon.relaxometry.kernels import QUANTITIES

_INK = "#1f4e79"
_LEVELS = np.array([0.02, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1.0])
_SYMBOLS = {"T1": "$T_1$", "T2": "$T_2$", "D": "$D$"}
_MOST_POINTS = 20_000  # More only darken the residual plot.
_MOST_CURVES = 16
_MOST_LABELS = 6


def spectrum_figure(spectrum: Spectrum) -> Figure:
    """A curve for one axis, else a map for each pair of axes; beside it the fit and residual."""
    pairs = list(combinations(range(len(spectrum.grids)), 2))[:6]
    figure = Figure(figsize=(5.4 * max(len(pairs), 1) + 4.2, 5), layout="constrained")
    widths = [5.4] * max(len(pairs), 1) + [4.2]
    *maps, fit = figure.subfigures(1, len(widths), width_ratios=widths, squeeze=False)[0]
    for panel, pair in zip(maps, pairs, strict=False):
        _draw_map(panel, spectrum, *pair)
    if not pairs:
        _draw_curve(maps[0].subplots(), spectrum)
    _draw_fit(fit, spectrum)
    return figure


def exchange_figure(exchange: Exchange, times: NDArray, measured: NDArray) -> Figure:
    """The spectra's quadrants, (times, 2, 2), against the fitted model."""
    figure = Figure(figsize=(5.4, 4), layout="constrained")
    axes = figure.subplots()
    smooth = np.linspace(0, times.max(), 200)
    model = exchange.peak_fractions(smooth)
    for name, peaks in (("aa", [0]), ("ab + ba", [1, 2]), ("bb", [3])):
        (line,) = axes.plot(smooth, model.reshape(-1, 4)[:, peaks].sum(axis=1), lw=1.2)
        shares = measured.reshape(-1, 4)[:, peaks].sum(axis=1)
        axes.plot(times, shares, "o", color=line.get_color(), label=name)
    axes.set(xlabel="Mixing time (ms)", ylabel="Share of the signal", ylim=(0, 1.2))
    axes.set_title(f"$k$ = {exchange.rate:.3g} ± {exchange.rate_error:.1g} s$^{{-1}}$", size=10)
    axes.legend(frameon=False, title="Spectra (points), model (lines)", ncols=3, loc="upper center")
    return figure


def _label(spectrum: Spectrum, axis: int) -> str:
    quantities = [QUANTITIES[kernel] for kernel in spectrum.kernels]
    name, unit = quantities[axis]
    which = f", axis {axis + 1}" if quantities.count(quantities[axis]) > 1 else ""
    return f"{_SYMBOLS[name]}{which} ({unit})"


def _draw_curve(axes: Axes, spectrum: Spectrum) -> None:
    grid, heights = spectrum.grids[0], spectrum.amplitudes
    axes.fill_between(grid, heights, color=_INK, alpha=0.15)
    axes.semilogx(grid, heights, color=_INK)
    for peak in spectrum.peaks[:_MOST_LABELS]:
        top = (peak.summit[0], float(np.interp(peak.summit[0], grid, heights)))
        text = f"{peak.fraction:.0%}"
        axes.annotate(text, top, (0, 4), textcoords="offset points", ha="center", size=9)
    axes.set(xlabel=_label(spectrum, 0), ylabel="Amplitude", xlim=(grid[0], grid[-1]))
    axes.set_ylim(0, 1.1 * heights.max() or 1)


def _draw_map(panel: SubFigure, spectrum: Spectrum, first: int, second: int) -> None:
    """The first axis runs upwards, as T1 does in a T1-T2 map."""
    cells = panel.add_gridspec(2, 2, width_ratios=(5, 1), height_ratios=(1, 5))
    main = panel.add_subplot(cells[1, 0], xscale="log", yscale="log")
    top = panel.add_subplot(cells[0, 0], sharex=main)
    side = panel.add_subplot(cells[1, 1], sharey=main)
    y, x = spectrum.grids[first], spectrum.grids[second]
    heights = spectrum.projection(first, second)
    if heights.any():
        relative = heights / heights.max()
        filled = main.contourf(x, y, relative, _LEVELS, cmap="YlGnBu")
        main.contour(x, y, relative, _LEVELS[:-1], colors="0.2", linewidths=0.4)
        corner = panel.add_subplot(cells[0, 1])
        corner.set_axis_off()
        scale = corner.inset_axes((0.1, 0.05, 0.18, 0.9))
        panel.colorbar(filled, cax=scale, ticks=[0.02, 0.4, 1]).ax.tick_params(labelsize=7)
    if len({QUANTITIES[spectrum.kernels[axis]][1] for axis in (first, second)}) == 1:
        main.plot(x, x, color="0.5", lw=0.7, ls="--")
    main.set(xlim=(x[0], x[-1]), ylim=(y[0], y[-1]))
    for peak in spectrum.peaks[:_MOST_LABELS]:
        _mark(main, peak.geometric_mean[second], peak.geometric_mean[first], peak.fraction)
    main.set(xlabel=_label(spectrum, second), ylabel=_label(spectrum, first))
    top.fill_between(x, heights.sum(axis=0), color=_INK, alpha=0.15)
    top.plot(x, heights.sum(axis=0), color=_INK, lw=1.2)
    top.set(yticks=[], ylim=(0, None))
    top.tick_params(labelbottom=False)
    top.spines[["top", "left", "right"]].set_visible(False)
    side.fill_betweenx(y, heights.sum(axis=1), color=_INK, alpha=0.15)
    side.plot(heights.sum(axis=1), y, color=_INK, lw=1.2)
    side.set(xticks=[], xlim=(0, None))
    side.tick_params(labelleft=False)
    side.spines[["top", "bottom", "right"]].set_visible(False)


def _mark(axes: Axes, x: float, y: float, fraction: float) -> None:
    axes.plot(x, y, "+", color="crimson", ms=5)
    box = {"boxstyle": "round,pad=0.15", "fc": "white", "ec": "none", "alpha": 0.7}
    # Towards the middle, so that the label of a peak at the edge stays inside.
    middle_x, middle_y = np.sqrt(np.prod(axes.get_xlim())), np.sqrt(np.prod(axes.get_ylim()))
    offset = (14 * np.sign(middle_x - x), 9 * np.sign(middle_y - y))
    style: dict = {"textcoords": "offset points", "ha": "center", "va": "center", "size": 8}
    axes.annotate(f"{fraction:.0%}", (x, y), offset, bbox=box, **style)


def _draw_fit(panel: SubFigure, spectrum: Spectrum) -> None:
    """Some curves along the last axis with their fit; below them the residual of all."""
    upper, lower = panel.subplots(2, 1, sharex=True, height_ratios=(3, 2))
    *outer, times = (axis.ravel() for axis in spectrum.samples.coordinates())
    values, fit = spectrum.samples.values.ravel(), spectrum.fit.ravel()
    curves = np.zeros(len(times), int)
    for axis in outer:
        index = np.unique(axis, return_inverse=True)[1]
        curves = np.unique(curves * (index.max() + 1) + index, return_inverse=True)[1]
    colours = colormaps["viridis"](0.25 + 0.65 * curves / max(curves.max(), 1))
    style: dict = {"s": 14 if len(times) < 300 else 4, "lw": 0}
    order = np.argsort(times, kind="stable")
    for chosen in np.unique(np.linspace(0, curves.max(), _MOST_CURVES).round()):
        shown = _thinned(order[curves[order] == chosen], _MOST_POINTS // _MOST_CURVES)
        upper.scatter(times[shown], values[shown], c=colours[shown], **style)
        upper.plot(times[shown], fit[shown], color="0.1", lw=0.6)
    shown, percent = _thinned(order, _MOST_POINTS), 100 / np.abs(values).max()
    lower.scatter(times[shown], (values - fit)[shown] * percent, c=colours[shown], **style)
    lower.axhspan(-spectrum.noise * percent, spectrum.noise * percent, color="0.5", alpha=0.3, lw=0)
    if spectrum.kernels[-1] == "diffusion":
        lower.set_xlabel("$b$ (s/mm²)")
    else:
        lower.set_xlabel(rf"$\tau_{len(outer) + 1}$ (ms)" if outer else r"$\tau$ (ms)")
        lower.set_xscale("log")
    lower.set_ylabel("Residual (% of max.)")
    upper.set_ylabel("Signal (points) and fit (lines)")
    title = rf"Residual {100 * spectrum.relative_residual:.2f} %, $\alpha$ = {spectrum.alpha:.2g}"
    upper.set_title(title, size=10)


def _thinned(indices: NDArray, most: int) -> NDArray:
    """Keep every early sample, since a log axis gives them most of the room."""
    if len(indices) <= most:
        return indices
    return indices[np.unique(np.geomspace(1, len(indices), most).astype(int) - 1)]
