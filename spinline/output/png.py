"""A picture of each quantity, with a colour bar and units."""

import math
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

from gadgets.images import is_spatial
from mrdio.messages import Image
from spinline.output.display import colour_map, display_range
from spinline.output.volumes import Volume

_MOST_PANELS = 16
_MOST_SPECTRA = 6


def write_png(volume: Volume, path: Path) -> None:
    figure = _map_figure(volume) if is_spatial(volume.first) else _spectrum_figure(volume)
    figure.savefig(path, dpi=110, pil_kwargs={"compress_level": 3})


def _label(name: str, units: str) -> str:
    """A dollar sign in a user's text must not start a formula."""
    return (f"{name} ({units})" if units else name).replace("$", r"\$")


def _spread(count: int, most: int) -> NDArray:
    """Return at most `most` evenly spread indices."""
    shown = min(count, most)
    return ((np.arange(shown) + 0.5) * count / shown).astype(int)


def _map_figure(volume: Volume) -> Figure:
    values = volume.values()
    frames, depth, height, width = values.shape
    if depth > 1:
        panels = values[0, _spread(depth, _MOST_PANELS)]
        title = f"{len(panels)} of {depth} slices" + f", frame 1 of {frames}" * (frames > 1)
    else:
        panels = values[_spread(frames, _MOST_PANELS), 0]
        title = f"{len(panels)} of {frames} frames" * (frames > 1)
    columns = math.ceil(math.sqrt(len(panels)))
    rows = math.ceil(len(panels) / columns)
    tiles = np.zeros((rows * columns, height, width), np.float32)
    tiles[: len(panels)] = panels
    mosaic = tiles.reshape(rows, columns, height, width).swapaxes(1, 2).reshape(rows * height, -1)

    figure = Figure(figsize=(7, 5.8))
    axes, bar = figure.add_axes((0.02, 0.03, 0.78, 0.9)), figure.add_axes((0.83, 0.1, 0.03, 0.76))
    dx, dy = np.linalg.norm(volume.affine()[:3, :2], axis=0)
    low, high = display_range(volume.name, panels)
    colours = colour_map(volume.name)
    shown = axes.imshow(
        mosaic, colours, aspect=dy / dx, interpolation="nearest", vmin=low, vmax=high
    )
    axes.set_axis_off()
    axes.set_title(f"{volume.name}: {title}" if title else volume.name)
    figure.colorbar(shown, cax=bar, label=_label(volume.name, volume.units))
    return figure


def _spectrum_figure(volume: Volume) -> Figure:
    images = [frame[0] for frame in volume.frames[:_MOST_SPECTRA]]
    columns = min(len(images), 3)
    rows = math.ceil(len(images) / columns)
    figure = Figure(figsize=(5.2 * columns, 4.4 * rows), layout="constrained")
    for number, image in enumerate(images, start=1):
        axes = figure.add_subplot(rows, columns, number)
        grids = _grids(image)
        spectrum = image.data.reshape([len(grid) for _, grid in grids])
        amplitude = _label("amplitude", volume.units)
        if len(grids) == 1:
            axes.plot(grids[0][1], spectrum)
            axes.set_ylabel(amplitude)
        else:
            plane = spectrum.sum(tuple(range(len(grids) - 2)))
            mesh = axes.pcolormesh(grids[-1][1], grids[-2][1], plane, cmap=colour_map("spectrum"))
            axes.set(ylabel=grids[-2][0], yscale=_scale(grids[-2][1]))
            figure.colorbar(mesh, label=amplitude)
        axes.set(xlabel=grids[-1][0], xscale=_scale(grids[-1][1]))
        axes.set_title(_label(str(image.meta.get("Region", volume.name)), ""))
    return figure


def _grids(image: Image) -> list[tuple[str, NDArray]]:
    """Return the label and values of each axis that the image's meta names."""
    meta = image.meta
    grids: list[tuple[str, NDArray]] = []
    while (axis := f"Axis{len(grids) + 1}") in meta:
        label = _label(str(meta.get(f"{axis}Name", axis)), str(meta.get(f"{axis}Units", "")))
        grids.append((label, np.array(meta[axis], float, ndmin=1)))
    return grids


def _scale(grid: NDArray) -> str:
    return "log" if grid.min() > 0 and grid.max() > 10 * grid.min() else "linear"
