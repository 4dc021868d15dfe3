"""Tukey box plots of a study's measures, as SVG."""

import io
import math
from collections.abc import Sequence
from dataclasses import dataclass

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cbook import boxplot_stats
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from recon.design.statistics import fisher_z
from spinline.design.findings import Findings, Row, duration

# Okabe and Ito's, which the colour-blind can tell apart.
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#555555")
_STYLE: dict = {
    "font.size": 8,
    "font.family": "sans-serif",
    "svg.fonttype": "none",
    "svg.hashsalt": "spinline",
    "text.parse_math": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
}
_WIDTH, _ROW_HEIGHT = 10.5, 2.15  # Inches.
_BEST_SHOWN = 0.999999  # Correlation.
_NOT_DRAWN = ("voxel", "rmse")  # They add little to NRMSE; the tables have them.


@dataclass(frozen=True)
class _Box:
    row: Row
    method: int
    position: float
    width: float
    colour: str


def colour_of(findings: Findings, scheme: str) -> str:
    schemes = list(dict.fromkeys(row.design.scheme for row in findings.rows))
    return _COLOURS[schemes.index(scheme) % len(_COLOURS)]


def box_plots(findings: Findings, snr: float, *, by_time: bool) -> str:
    """Return a panel for each measure, against acceleration or else against scan time."""
    rows = findings.at(snr)
    if by_time:
        slots = [[row] for row in sorted(rows, key=lambda row: row.length)]
        labels = [_time_label(slot[0]) for slot in slots]
    else:
        speeds = sorted({row.design.acceleration for row in rows})
        slots = [[row for row in rows if row.design.acceleration == speed] for speed in speeds]
        labels = [f"{speed:g}×" for speed in speeds]
    boxes = [box for at, slot in enumerate(slots) for box in _boxes(findings, slot, at)]
    panels = _panels(findings)
    columns = min(3 if len(slots) <= 5 else 2 if len(slots) <= 9 else 1, max(len(panels), 2))
    lines = math.ceil(len(panels) / columns)
    with matplotlib.rc_context(_STYLE):
        figure = Figure(figsize=(_WIDTH, _ROW_HEIGHT * lines))
        margins = {"top": 1 - 0.12 / lines, "bottom": 0.2 / lines, "left": 0.07, "right": 0.99}
        grid = figure.add_gridspec(lines, columns, hspace=0.55, wspace=0.25, **margins)
        for at, (quantity, measure) in enumerate(panels):
            axes = figure.add_subplot(grid[at])
            _draw(axes, findings, boxes, quantity, measure)
            axes.set_xticks(range(len(slots)), labels, size=8 if len(slots) <= 4 else 6.5)
            axes.set_xlim(-0.55, len(slots) - 0.45)
        text = io.StringIO()
        figure.savefig(text, format="svg", metadata={"Date": None, "Creator": None})
    return text.getvalue()


def _panels(findings: Findings) -> list[tuple[str, str]]:
    """A map of fractions shows its RMSE, and any other its NRMSE."""

    def is_drawn(quantity: str, measure: str) -> bool:
        if (quantity, measure) in findings.limited:
            return True
        if findings.units.get(quantity) == "":
            return measure not in ("voxel", "nrmse")
        return measure not in _NOT_DRAWN

    kinds = {"correlation": 0, "bias": 1, "nrmse": 2, "rmse": 2}
    drawn = [pair for pair in findings.measures if is_drawn(*pair)]
    return sorted(drawn, key=lambda pair: kinds.get(pair[1], 3))


def _time_label(row: Row) -> str:
    cost = row.cost
    time = "?" if not cost else duration(cost.seconds) if cost.seconds else f"{cost.shots} shots"
    return f"{time}\n{row.design.acceleration:g}×"


def _boxes(findings: Findings, rows: Sequence[Row], centre: int) -> list[_Box]:
    series = [
        (row, method) for row in rows for method in range(len(findings.study.subject.methods))
    ]
    step = min(0.8 / len(series), 0.4)
    return [
        _Box(
            row,
            method,
            centre + step * (at - (len(series) - 1) / 2),
            0.8 * step,
            colour_of(findings, row.design.scheme),
        )
        for at, (row, method) in enumerate(series)
    ]


def _draw(axes: Axes, findings: Findings, boxes: list[_Box], quantity: str, measure: str) -> None:
    """All boxes go into three artists, which draw far quicker than seven for each box."""
    scale = findings.scale(quantity, measure)[0]

    def height(values: NDArray | float) -> NDArray:
        return (
            fisher_z(values, _BEST_SHOWN)
            if measure == "correlation"
            else np.multiply(scale, values)
        )

    shapes, faces, edges, strokes, inks, dots = [], [], [], [], [], []
    for box in boxes:
        if failed := box.row.failed(box.method):
            place = {"transform": axes.get_xaxis_transform(), "ha": "center", "va": "top"}
            axes.text(box.position, 1, f"✕{failed}", color="#b00020", size=7, **place)  # type: ignore[arg-type]
        values = height(box.row.values(box.method, quantity, measure))
        if not len(values):
            continue
        stats, x = boxplot_stats(values)[0], box.position
        left, right, low, high = x - box.width / 2, x + box.width / 2, stats["q1"], stats["q3"]
        shapes.append([(left, low), (right, low), (right, high), (left, high)])
        faces.append("white" if box.method else box.colour + "90")
        edges.append(box.colour)
        strokes += [[(x, stats["whislo"]), (x, low)], [(x, high), (x, stats["whishi"])]]
        strokes.append([(left, stats["med"]), (right, stats["med"])])
        inks += [box.colour, box.colour, "#999999" if box.method else "black"]
        dots += [(x, value) for value in stats["fliers"]]
    axes.add_collection(PolyCollection(shapes, facecolors=faces, edgecolors=edges, linewidths=0.8))
    axes.add_collection(LineCollection(strokes, colors=inks, linewidths=1.1))
    axes.plot(*np.reshape(dots, (-1, 2)).T, ".", color="#555555", markersize=2.5)
    if measure != "correlation":
        axes.axhline(0, color="#888888", linewidth=0.5, zorder=0)
    for limit in findings.limited.get((quantity, measure), ()):
        for sign in (1, -1) if measure == "bias" else (1,):
            axes.axhline(
                float(height(sign * limit)), color="#b00020", linewidth=0.7, linestyle="--"
            )
    axes.autoscale_view()
    axes.yaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
    if measure == "correlation":
        _mark_correlations(axes)
    elif strokes:
        _compress_extremes(axes, np.array(strokes)[..., 1])
    axes.set_title(findings.label(quantity, measure), loc="left", size=9, weight="bold", y=1.02)


def _mark_correlations(axes: Axes) -> None:
    """Put round values of r, ever closer to 1, at even steps of z."""
    low, high = axes.get_ylim()
    gaps = 1 - np.tanh(np.linspace(low, high, 9)[1::2])
    digits = 1 if high - low > 1 else 2 if high - low > 0.1 else 4
    marks = sorted({1 - float(f"{gap:.{digits}g}") for gap in gaps})
    axes.set_yticks(fisher_z(marks), [f"{mark:.10g}" for mark in marks])
    axes.set_ylim(low, high)


def _compress_extremes(axes: Axes, heights: NDArray) -> None:
    """Turn logarithmic beyond the usual errors, if a few wild ones would flatten the rest."""
    usual, (low, high) = np.median(np.abs(heights)), axes.dataLim.intervaly
    if not 0 < usual < max(-low, high) / 15:
        return
    linear = 10 ** np.round(np.log10(max(usual, max(-low, high) / 1000)))
    axes.set_yscale("symlog", linthresh=linear)
    steps = (1, 3, 10, 30, 100) if max(-low, high) < 100 * linear else (1, 10, 100, 1000)
    axes.set_yticks([0, *np.outer([-linear, linear], steps).ravel()])
    axes.yaxis.set_major_formatter("{x:g}")
    axes.minorticks_off()
    axes.set_ylim(1.3 * low - linear / 5, 1.3 * high + linear / 5)
