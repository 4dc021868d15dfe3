"""The first gadget of a diffusion chain."""

from dataclasses import dataclass, replace
from typing import Literal, get_args

import numpy as np
from numpy.typing import NDArray

from gadgets.intake.counters import STEPS, with_limits
from gadgets.qspace import Table, beyond_table
from gadgets.stream import Resolved, Stream, take_header
from mrdio.errors import InputError
from mrdio.messages import Image
from mrdio.readouts import Readouts
from mrdio.standard import Flag
from mrdio.text.settings import setting
from recon.coils.calibration import NARROWEST

Dimension = Literal[
    "average", "contrast", "phase", "repetition", "set", "segment",
    "user_0", "user_1", "user_2", "user_3", "user_4", "user_5", "user_6", "user_7",
]  # fmt: skip


@dataclass(frozen=True, kw_only=True)
class VolumeCounter:
    """Move the counter of the diffusion volumes to contrast, and keep their repeats apart.

    Readouts leave with their volumes numbered in repetition, in order of arrival. Each volume
    then becomes an image once it has ended, and repeats are averaged as magnitudes: motion gives
    each its own phase, so their k-space would cancel.
    """

    counter: Dimension | None = setting(None, "The counter; auto is diffusionDimension")

    def __call__(self, stream: Stream) -> Stream:
        header = yield from take_header(stream)
        table = Table.of(header)
        named = (header.text("sequenceParameters/diffusionDimension") or "contrast").lower()
        counter = self.counter or named
        if counter not in get_args(Dimension):
            raise InputError(
                f"The header's diffusionDimension is {counter[:40]!r}, which is no counter. Set "
                f"volume_counter.counter to one of {', '.join(get_args(Dimension))}."
            )
        yield Resolved("counter", counter)
        yield with_limits(header, dict.fromkeys((counter, "contrast", "repetition", "average")))
        numbering = _Numbering()
        for message in stream:
            if isinstance(message, Readouts):
                message = _moved_readouts(message, counter, table, numbering)
            elif isinstance(message, Image):
                message = _moved_image(message, counter)
            yield message


class _Numbering:
    """Numbers each (index, repetition, average) as it first arrives."""

    def __init__(self) -> None:
        self._numbers: dict[tuple, int] = {}
        self._first_lines: dict[tuple, tuple] = {}
        self._current: tuple = ()
        self._count = self._run = 0
        self._is_in_order = True

    def number(self, volume: tuple, line: tuple) -> int:
        if volume != self._current:
            if volume in self._numbers:
                # A repeat that no counter tells apart begins again with the same line.
                self._is_in_order &= self._first_lines[volume] == line and self._run > NARROWEST
            if volume not in self._numbers or self._is_in_order:
                self._numbers[volume], self._first_lines[volume] = self._count, line
                self._count += 1
            self._current, self._run = volume, 0
            if self._count > 1 << 16:
                raise InputError("The scan has over 65,536 volumes and repeats. Split it.")
        self._run += 1
        return self._numbers[volume]


def _moved_readouts(
    readouts: Readouts, counter: str, table: Table, numbering: _Numbering
) -> Readouts:
    rows = ~readouts.flagged(Flag.NOISE | Flag.NOT_IMAGE_DATA)
    moved = replace(readouts, heads=readouts.heads.copy())
    index, counters = readouts.counter(counter), moved.heads["idx"]
    if (highest := index[rows].max(initial=0)) >= len(table):
        raise beyond_table(highest, table)
    _check_echoes(readouts.counter("contrast")[rows], index[rows], counter)
    if not counter.startswith("user_"):
        counters[counter] = 0
    volumes = np.stack([index, *map(moved.counter, ("repetition", "average"))], axis=1)
    lines = np.stack([*map(moved.counter, ("slice", *STEPS))], axis=1)
    places = zip(volumes[rows].tolist(), lines[rows].tolist(), strict=True)
    counters["repetition"][rows] = [numbering.number(tuple(v), tuple(k)) for v, k in places]
    counters["contrast"], counters["average"] = index, 0
    return moved


def _moved_image(image: Image, counter: str) -> Image:
    if counter == "segment":
        raise InputError(
            "The header counts the diffusion volumes in segment, which images do not have. Name "
            "the images' own counter with --set volume_counter.counter=NAME."
        )
    head = image.head.copy()
    is_user = counter.startswith("user_")
    index = int(head["user_int"][int(counter[5:])] if is_user else head[counter])
    if not 0 <= index < 1 << 16:
        raise InputError(f"An image's {counter} is {index}. Count the volumes from 0 to 65,535.")
    _check_echoes(head["contrast"], np.array(index), counter)
    if not is_user:
        head[counter] = 0
    head["contrast"] = index
    return replace(image, head=head)


def _check_echoes(contrast: NDArray, index: NDArray, counter: str) -> None:
    if ((contrast != 0) & (contrast != index)).any():
        raise InputError(
            f"The diffusion volumes are counted in {counter}, but contrast varies too. Send one "
            "echo only, or correct the counter with --set volume_counter.counter=NAME."
        )
