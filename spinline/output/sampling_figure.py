"""A picture of which points a shot list samples."""

from itertools import combinations
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from mrdio.shot_columns import COUNTERS
from sequencer.protocol import Protocol
from sequencer.shots import Shots
from spinline.output.plan import describe_plan

_LABELS = {"tau1_index": "τ1 index", "tau2_index": "τ2 index"}
_MOST_CELLS = 512


def write_sampling(protocol: Protocol, shots: Shots, path: Path) -> None:
    """Draw the readouts in each pair of indices that vary, their order, and any trajectory."""
    sizes = {"shot": len(shots), **protocol.sizes()}
    varying = [name for name in COUNTERS if sizes.get(name, 1) > 1] or ["ky"]
    pairs = [("shot", "ky" if "ky" in varying else varying[0]), *combinations(varying, 2)]
    arms = protocol.trajectory()
    count = len(pairs) + (arms is not None)
    columns = count if count < 4 else min(4, (count + 1) // 2)
    rows = -(-count // columns)
    figure = Figure(figsize=(max(4.4 * columns, 7), 3.6 * rows + 0.4), layout="constrained")
    figure.suptitle(describe_plan(protocol, shots))
    for number, pair in enumerate(pairs, start=1):
        _draw_counts(figure.add_subplot(rows, columns, number), shots, pair, sizes)
    if arms is not None:
        axes = figure.add_subplot(rows, columns, count)
        axes.plot(arms[:, :, 0].T, arms[:, :, 1].T, color="0.75", linewidth=0.4)
        axes.plot(arms[0, :, 0], arms[0, :, 1], linewidth=1)
        axes.set(xlabel="kx", ylabel="ky", aspect="equal")
    figure.savefig(path, dpi=100)


def _draw_counts(axes: Axes, shots: Shots, pair: tuple[str, str], sizes: dict[str, int]) -> None:
    lengths = [sizes.get(name, 1) for name in pair]
    spans = [(-0.5, length - 0.5) for length in lengths]
    cells = np.minimum(lengths, _MOST_CELLS)
    counts, across, up = np.histogram2d(shots[pair[0]], shots[pair[1]], cells, spans)
    shown = axes.pcolormesh(across, up, counts.T, cmap="Blues", vmin=0)
    axes.set(xlabel=_LABELS.get(pair[0], pair[0]), ylabel=_LABELS.get(pair[1], pair[1]))
    axes.locator_params(integer=True)
    axes.figure.colorbar(shown, label="readouts", ticks=MaxNLocator(integer=True))
