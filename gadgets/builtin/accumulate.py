"""Sums Cartesian readouts into frames of k-space."""

import math
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gadgets.intake.counters import STEPS
from gadgets.intake.grid import has_grid
from gadgets.kspace import KSpace, LineSums
from gadgets.stream import Notice, Stream, pass_header
from mrdio.errors import InputError
from mrdio.header import Header
from mrdio.readouts import Readouts
from mrdio.standard import Flag
from mrdio.text.settings import setting
from recon.coils.calibration import NARROWEST, WIDTH, calibration_block
from recon.fourier import resize_centred

MAX_FRAME_BYTES = 32 << 30
_LATE = (
    "Readouts came after their repetition had ended and its image was made, and are not in it. "
    "To use them, replay the scan with --set accumulate.early=false."
)


@dataclass(frozen=True, kw_only=True)
class Accumulate:
    """Sum prepared Cartesian readouts into k-space, a frame for each slice and repetition.

    Sets, phases and contrasts are frames of their own too. Repeats are averaged. Noise scans
    pass on, ahead of the frames.
    """

    contrasts: bool = setting(False, "Keep a frame's contrasts together, as an axis")
    early: bool = setting(True, "Send a finished repetition on as soon as the next begins")

    def __call__(self, stream: Stream) -> Stream:
        header = yield from pass_header(stream)
        if not has_grid(header):
            yield from stream
            return
        frames = _Frames(header, self.contrasts)
        for message in stream:
            if not isinstance(message, Readouts):
                yield message
                continue
            is_noise = message.flagged(Flag.NOISE)
            if is_noise.any():
                # Whitening must not change in the middle of a series.
                yield Notice(_LATE) if frames.sent else message[is_noise]
            if not is_noise.all():
                yield from frames.add(message[~is_noise] if is_noise.any() else message)
                yield from frames.finished() if self.early else ()
        yield from frames.remaining()


class _Key(NamedTuple):
    repetition: int
    slice: int
    set: int
    phase: int
    contrast: int


@dataclass
class _Frame:
    image: LineSums = field(default_factory=LineSums)
    calibration: LineSums = field(default_factory=LineSums)
    readouts: int = 0
    last_average: int = 0
    is_flagged_last: bool = False


class _Frames:
    """The frames that are being filled."""

    def __init__(self, header: Header, keeps_contrasts: bool) -> None:
        self._header, self._keeps_contrasts = header, keeps_contrasts
        self._matrix, self._is_cartesian = header.encoded.matrix, header.trajectory == "cartesian"
        mode = header.text("encoding[1]/parallelImaging/calibrationMode") or ""
        self._is_separate = mode.lower() in ("separate", "external")
        limit = header.limit("contrast")
        self._contrasts = limit.maximum + 1 if limit and keeps_contrasts else 1
        self._open: dict[_Key, _Frame] = defaultdict(_Frame)
        self._references: dict[int, _Reference] = defaultdict(_Reference)  # By slice.
        self._repetition, self._tried, self._is_in_order = 0, 0, True
        self.sent: set[_Key] = set()

    def add(self, readouts: Readouts) -> Stream:
        self._check(readouts)
        is_calibration = readouts.flagged(Flag.CALIBRATION)
        counters = np.stack([*map(readouts.counter, _Key._fields), is_calibration], axis=1)
        contrasts = readouts.counter("contrast") * self._keeps_contrasts
        counters[:, 4] -= contrasts
        self._contrasts = max(self._contrasts, int(contrasts.max()) + 1)
        repetitions = np.r_[self._repetition, counters[~is_calibration, 0]]
        self._is_in_order &= bool((np.diff(repetitions) >= 0).all())
        self._repetition = int(repetitions[-1])
        groups = defaultdict(list)
        for row, values in enumerate(counters.tolist()):
            groups[tuple(values)].append(row)
        for (*values, only_calibration), rows in groups.items():
            if (key := _Key(*values)) in self.sent:
                yield Notice(_LATE)
                continue
            frame, part = self._open[key], readouts[np.array(rows)] if len(groups) > 1 else readouts
            (frame.calibration if only_calibration else frame.image).add(part, contrasts[rows])
            ends = part.flagged(Flag.LAST_IN_SLICE | Flag.LAST_IN_REPETITION)
            if not only_calibration:
                frame.readouts += len(part)
                frame.last_average = max(frame.last_average, int(part.counter("average").max()))
                frame.is_flagged_last = bool(ends[-1])

    def finished(self) -> Stream:
        """Yield the frames of earlier repetitions, in order, up to the first that is in doubt."""
        if not self._is_in_order or self._repetition == self._tried:
            return
        self._tried = self._repetition
        keys = [key for key in sorted(self._open) if key.repetition < self._repetition]
        if not all(self._has_ended(self._open[key]) for key in keys):
            return
        for key in keys:
            if self._has_image(key):
                kspace = self._kspace(key, keys)
                if kspace.calibration is None:
                    return
                yield self._send(key, kspace)

    def remaining(self) -> Stream:
        keys = sorted(self._open)
        for key in keys:
            if self._has_image(key):
                yield self._send(key, self._kspace(key, keys))

    def _send(self, key: _Key, kspace: KSpace) -> KSpace:
        del self._open[key]
        self.sent.add(key)
        return kspace

    def _check(self, readouts: Readouts) -> None:
        if not self._is_cartesian:
            raise InputError(
                f"The scan's trajectory is '{self._header.trajectory[:40]}', but this chain needs "
                "Cartesian lines. Use the chain 'gridding'."
            )
        if readouts.data.shape[2] != self._matrix[2]:
            raise InputError("The readouts are not on the grid. Begin the chain with 'prepare'.")

    def _has_ended(self, frame: _Frame) -> bool:
        """Whether the frame has all its averages, and every line or the flag of its last."""
        limit = self._header.limit("average")
        if not frame.image.lines:
            return True
        if limit and frame.last_average < limit.maximum:
            return False
        lines = self._contrasts
        for name, size in zip(STEPS, self._matrix, strict=False):
            steps = self._header.limit(name)
            lines *= steps.maximum - steps.minimum + 1 if steps else size
        averages = limit.maximum - limit.minimum + 1 if limit else 1
        is_full = len(frame.image.lines) >= lines and frame.readouts >= lines * averages
        # In a shuffled scan a flag can come first, but hardly after many lines of its own frame.
        has_contrasts = len({place[0] for place in frame.image.lines}) == self._contrasts
        return is_full or (frame.is_flagged_last and has_contrasts and frame.readouts > NARROWEST)

    def _means(self, key: _Key) -> tuple[NDArray, NDArray]:
        frame, shape = self._open[key], (self._contrasts, *self._matrix)
        size = 8 * int(frame.image.head["active_channels"]) * math.prod(shape)
        if size > MAX_FRAME_BYTES:
            raise InputError(
                f"A frame of k-space takes {size >> 30} GiB, past the limit of "
                f"{MAX_FRAME_BYTES >> 30}. Check the header's matrix and its limit for contrast."
            )
        # Calibration lines that fill gaps between the image's lines are of the same acquisition.
        if not self._is_separate and frame.image.lines.keys().isdisjoint(frame.calibration.lines):
            frame.image.lines |= frame.calibration.lines
            frame.calibration = LineSums()
        return frame.image.mean(shape)

    def _kspace(self, key: _Key, keys: list[_Key]) -> KSpace:
        data, counts = self._means(key)
        head = self._open[key].image.head
        head["idx"]["contrast"] = key.contrast
        reference = self._references[key.slice]
        block = _first_block(data, counts)
        if block is None:
            block = self._separate_block(key)
        if block is None:
            block = self._borrowed_block(reference, (k for k in keys if k.slice == key.slice))
        else:
            reference.block = block
        return KSpace(head=head, data=data, counts=counts, calibration=block)

    def _separate_block(self, key: _Key) -> NDArray | None:
        sums = self._open[key].calibration
        return _first_block(*sums.mean((self._contrasts, *self._matrix))) if sums.lines else None

    def _borrowed_block(self, reference: "_Reference", keys: Iterable[_Key]) -> NDArray | None:
        """Return the slice's latest block, else another frame's, else that of frames pooled."""
        others = [key for key in keys if key in self._open] if reference.block is None else []
        for key in others:
            if reference.block is None:
                reference.block = self._separate_block(key)
        for key in others:
            if reference.block is None and key not in reference.pooled and self._has_image(key):
                reference.pool(key, *self._means(key))
        return reference.block

    def _has_image(self, key: _Key) -> bool:
        return bool(self._open[key].image.lines)


class _Reference:
    """A slice's calibration, for its frames that have none."""

    def __init__(self) -> None:
        self.block: NDArray | None = None
        self.pooled: set[_Key] = set()
        self._sums = self._counts = np.zeros((), np.float32)

    def pool(self, key: _Key, data: NDArray, counts: NDArray) -> None:
        """Add a frame to the mean over frames, as time-interleaved sampling intends."""
        self.pooled.add(key)
        centre = [min(size, 2 * WIDTH) for size in counts.shape[1:]]
        weights = resize_centred(counts, centre)
        self._sums = self._sums + (resize_centred(data, centre) * weights).sum(axis=1)
        self._counts = self._counts + weights.sum(axis=0)
        self.block = _first_block(data, counts)
        if self.block is None:
            mean = self._sums / np.maximum(self._counts, 1)
            self.block = calibration_block(mean, self._counts > 0)


def _first_block(data: NDArray, counts: NDArray) -> NDArray | None:
    """Return the calibration block of the first contrast that has one."""
    blocks = map(calibration_block, data.swapaxes(0, 1), counts > 0)
    return next((block for block in blocks if block is not None), None)
