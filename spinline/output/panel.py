"""A titled plot with axes and a colour bar, drawn with Pillow.

A Matplotlib figure for each map would take longer than most reconstructions.
"""

from collections.abc import Iterable
from functools import cache
from pathlib import Path

import matplotlib
import numpy as np
from matplotlib.ticker import LogLocator, MaxNLocator
from numpy.typing import NDArray
from PIL import Image, ImageDraw, ImageFont

_LEFT, _TOP, _RIGHT, _BOTTOM = 100, 44, 150, 64  # Margins, in pixels.
_TICK = 5


class Panel:
    """`picture` holds a plotting area of `width` × `height` pixels, and its margins."""

    def __init__(self, width: int, height: int, title: str, *, has_axes: bool) -> None:
        left, bottom = (_LEFT, _BOTTOM) if has_axes else (16, 16)
        self.picture = Image.new("RGB", (left + width + _RIGHT, _TOP + height + bottom), "white")
        self._draw = ImageDraw.Draw(self.picture)
        self._left, self._right, self._bottom = left, left + width, _TOP + height
        self._text((left + width / 2, _TOP / 2), title[:70], "mm")

    def fill(self, values: NDArray, colours: str, ends: tuple[float, float], label: str) -> None:
        """Show `values` (row, column) over the whole area, with a colour bar from end to end."""
        low, high = ends[0], ends[1] if ends[1] > ends[0] else ends[0] + 1
        height, bar = self._bottom - _TOP, self._right + 20
        shares = (values.astype(float) - low) / (high - low)
        self._paste(shares, colours, self._left, self._right - self._left)
        self._paste(np.linspace(1, 0, height)[:, None], colours, bar, 20)
        self._draw.rectangle((bar, _TOP, bar + 20, self._bottom), outline="black")
        for share, text in _linear_ticks(low, high):
            y = self._bottom - share * height
            self._draw.line((bar + 20, y, bar + 20 + _TICK, y), "black")
            self._text((bar + 30, y), text, "lm")
        self._upright_text(self.picture.width - 18, label)

    def curve(self, values: NDArray, label: str) -> None:
        """Draw `values` as a line through the middles of evenly spaced cells."""
        low, high = min(float(values.min()), 0), 1.05 * float(values.max()) or 1
        xs = self._left + (np.arange(len(values)) + 0.5) / len(values) * (self._right - self._left)
        ys = self._bottom - (values - low) / (high - low) * (self._bottom - _TOP)
        self._draw.line(np.column_stack([xs, ys]).ravel().tolist(), "#1f5fa8", 2, "curve")
        self._y_ticks(_linear_ticks(low, high), label)

    def x_axis(self, grid: NDArray, label: str) -> None:
        """Label evenly drawn cells that stand for the values of `grid`."""
        self._draw.rectangle((self._left, _TOP, self._right, self._bottom), outline="black")
        for share, text in _grid_ticks(grid):
            x = self._left + share * (self._right - self._left)
            self._draw.line((x, self._bottom, x, self._bottom + _TICK), "black")
            self._text((x, self._bottom + 9), text, "mt")
        self._text(((self._left + self._right) / 2, self._bottom + 44), label, "mm")

    def y_axis(self, grid: NDArray, label: str) -> None:
        """As `x_axis`, from the bottom up."""
        self._y_ticks(_grid_ticks(grid), label)

    def _y_ticks(self, ticks: Iterable[tuple[float, str]], label: str) -> None:
        for share, text in ticks:
            y = self._bottom - share * (self._bottom - _TOP)
            self._draw.line((self._left - _TICK, y, self._left, y), "black")
            self._text((self._left - 9, y), text, "rm")
        self._upright_text(16, label)

    def _paste(self, shares: NDArray, colours: str, left: int, width: int) -> None:
        pixels = Image.fromarray(matplotlib.colormaps[colours](shares, bytes=True)[..., :3])
        size = (width, self._bottom - _TOP)
        self.picture.paste(pixels.resize(size, Image.Resampling.NEAREST), (left, _TOP))

    def _text(self, place: tuple[float, float], text: str, anchor: str) -> None:
        self._draw.text(place, " ".join(text.split()), "black", _font(), anchor)

    def _upright_text(self, x: int, text: str) -> None:
        strip = Image.new("RGB", (self.picture.height, 24), "white")
        middle = self.picture.height - (_TOP + self._bottom) / 2
        ImageDraw.Draw(strip).text(
            (middle, 12), " ".join(text[:70].split()), "black", _font(), "mm"
        )
        self.picture.paste(strip.rotate(90, expand=True), (x - 12, 0))


@cache
def _font() -> ImageFont.FreeTypeFont:
    return ImageFont.truetype(Path(matplotlib.get_data_path()) / "fonts/ttf/DejaVuSans.ttf", 15)


def _linear_ticks(low: float, high: float) -> list[tuple[float, str]]:
    """Return each tick's share of the way from `low` to `high`, and its text."""
    values = MaxNLocator(7, steps=[1, 2, 5, 10]).tick_values(low, high)
    return [((one - low) / (high - low), f"{one + 0:.4g}") for one in values if low <= one <= high]


def _grid_ticks(grid: NDArray) -> list[tuple[float, str]]:
    low, high = float(grid.min()), float(grid.max())
    is_logarithmic = low > 0 and high > 10 * low
    locator = LogLocator(subs=(1, 3) if high < 1000 * low else (1,), numticks=20)
    values = (locator if is_logarithmic else MaxNLocator(6)).tick_values(low, high)
    middles = (np.arange(len(grid)) + 0.5) / len(grid)
    return [
        (float(np.interp(one, grid, middles)), f"{one:g}")
        for one in values
        if low - 1e-6 * abs(low) <= one <= high + 1e-6 * abs(high)
    ]
