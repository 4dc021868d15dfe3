"""A picture of the phantom's truth beside the chain's result."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from sequencer.scores import Score
from spinline.output.display import colour_map, display_range


def write_comparison(scores: Sequence[Score], path: Path) -> None:
    """Draw each quantity's middle slice: truth and result on one scale, and their difference."""
    figure = Figure(figsize=(10, 2.9 * len(scores)), layout="constrained")
    for score, row in zip(scores, figure.subplots(len(scores), 3, squeeze=False), strict=True):
        truth, found = (volume[len(volume) // 2] for volume in (score.truth, score.found))
        low, high = display_range(score.quantity, score.truth)
        reach, colours = 0.2 * (high - low), colour_map(score.quantity)
        row[0].imshow(truth, colours, vmin=low, vmax=high, interpolation="nearest")
        result = row[1].imshow(found, colours, vmin=low, vmax=high, interpolation="nearest")
        error = row[2].imshow(
            np.subtract(found, truth), "RdBu_r", vmin=-reach, vmax=reach, interpolation="nearest"
        )
        titles = (f"{score.quantity}: phantom", "reconstructed", "difference")
        for axes, title in zip(row, titles, strict=True):
            axes.set(title=title, xticks=[], yticks=[])
        row[1].set_xlabel(str(score).partition(": ")[2])
        for shown in (result, error):
            figure.colorbar(shown, label=score.units)
    figure.savefig(path, dpi=100)
