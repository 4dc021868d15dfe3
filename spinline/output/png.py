"""A picture of each quantity, with a colour bar and units."""

import math
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from PIL import Image as Picture

from gadgets.images import is_spatial
from mrdio.messages import Image
from spinline.output.display import colour_map, display_range
from spinline.output.panel import Panel
from spinline.output.volumes import Volume

_MOST_PANELS = 16
_MOST_SPECTRA = 6
_MAP_PIXELS, _SPECTRUM_PIXELS = 640, 400


def write_png(volume: Volume, path: Path) -> None:
    picture = _map_picture(volume) if is_spatial(volume.first) else _spectrum_picture(volume)
    picture.save(path, compress_level=3)


def _label(name: str, units: str) -> str:
    return f"{name} ({units})" if units else name


def _spread(count: int, most: int) -> NDArray:
    """Return at most `most` evenly spread indices."""
    shown = min(count, most)
    return ((np.arange(shown) + 0.5) * count / shown).astype(int)


def _map_picture(volume: Volume) -> Picture.Image:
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

    extent = np.linalg.norm(volume.affine()[:3, :2], axis=0) * mosaic.shape[::-1]
    pixels = np.maximum(extent / extent.max(), 0.25) * max(
        _MAP_PIXELS, min(max(mosaic.shape), 2048)
    )
    heading = f"{volume.name}: {title}" if title else volume.name
    panel = Panel(round(pixels[0]), round(pixels[1]), heading, has_axes=False)
    ends = display_range(volume.name, panels)
    panel.fill(mosaic, colour_map(volume.name), ends, _label(volume.name, volume.units))
    return panel.picture


def _spectrum_picture(volume: Volume) -> Picture.Image:
    panels = [_spectrum_panel(frame[0], volume).picture for frame in volume.frames[:_MOST_SPECTRA]]
    columns, (width, height) = min(len(panels), 3), panels[0].size
    size = (columns * width, math.ceil(len(panels) / columns) * height)
    picture = Picture.new("RGB", size, "white")
    for index, panel in enumerate(panels):
        picture.paste(panel, (index % columns * width, index // columns * height))
    return picture


def _spectrum_panel(image: Image, volume: Volume) -> Panel:
    title, amplitude = str(image.meta.get("Region", volume.name)), _label("amplitude", volume.units)
    panel = Panel(_SPECTRUM_PIXELS, _SPECTRUM_PIXELS, title, has_axes=True)
    grids = _grids(image)
    spectrum = image.data.reshape([len(grid) for grid, _ in grids])
    if len(grids) == 1:
        panel.curve(spectrum, amplitude)
    else:
        plane = spectrum.sum(tuple(range(len(grids) - 2)))
        panel.fill(plane[::-1], colour_map("spectrum"), (0, float(plane.max())), amplitude)
        panel.y_axis(*grids[-2])
    panel.x_axis(*grids[-1])
    return panel


def _grids(image: Image) -> list[tuple[NDArray, str]]:
    """Return the values and label of each axis that the image's meta names."""
    meta = image.meta
    grids: list[tuple[NDArray, str]] = []
    while (axis := f"Axis{len(grids) + 1}") in meta:
        label = _label(str(meta.get(f"{axis}Name", axis)), str(meta.get(f"{axis}Units", "")))
        grids.append((np.array(meta[axis], float, ndmin=1), label))
    return grids
