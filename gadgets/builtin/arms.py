"""Sums readouts along each path through k-space."""

from collections.abc import Generator
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from gadgets.arm_data import ArmData, Readout, SeriesSums
from gadgets.fingerprints import FingerprintDictionary
from gadgets.head_starts import HeadStarts
from gadgets.intake.grid import has_grid
from gadgets.intake.paths import PlaneCheck, find_edge, paths, with_plane
from gadgets.stream import Message, Notice, Resolved, Stream, take_header
from mrdio.header import Header
from mrdio.readouts import Readouts
from mrdio.standard import Flag
from mrdio.text.settings import setting
from recon.noncartesian.trajectory import overshoots

_COUNTERS = ("repetition", "slice", "set", "phase", "contrast")
_LATE = (
    "Readouts came after their repetition was complete and its image was made, and are not in it. "
    "To use them, replay the scan with --set arms.early=false."
)

_Key = tuple[int, ...]  # The values of `_COUNTERS`.


@dataclass(frozen=True, kw_only=True)
class Arms:
    """Sum the readouts of each spiral arm, spoke or line; after `dictionary`, on its basis.

    Each slice, repetition, set and phase has its own sums, and without a dictionary each contrast
    too. Repeats are averaged. Noise scans pass on, ahead of the sums.
    """

    edge: float | tuple[float, float] | None = setting(
        None,
        "The trajectory's value at the edge of k-space, or one each for kx and ky; auto tells "
        "±0.5 from matrix units",
        minimum=1e-12,
        maximum=1e12,
    )
    project: Literal["kspace", "images"] = setting(
        "kspace", "Project as readouts arrive, or keep them and grid each frame first"
    )
    early: bool = setting(True, "Send a complete repetition of plain images on at once")

    def __call__(self, stream: Stream) -> Stream:
        header = yield from take_header(stream)
        if not has_grid(header):
            yield header
            yield from stream
            return
        plane, scan = PlaneCheck(header), _Scan(with_plane(header), self)
        yield scan.header
        for message in stream:
            if isinstance(message, FingerprintDictionary):
                scan.basis = message.dictionary.basis
            if not isinstance(message, Readouts):
                yield message
                continue
            is_noise = message.flagged(Flag.NOISE)
            if is_noise.any():
                yield Notice(_LATE) if scan.sent else message[is_noise]
            if not is_noise.all():
                signal = message[~is_noise] if is_noise.any() else message
                plane.add(signal)
                yield from scan.add(signal)
                yield from scan.send(scan.complete()) if self.early else ()
        yield from scan.send(sorted(scan.open))


class _Scan:
    """The sums that are being filled."""

    def __init__(self, header: Header, settings: Arms) -> None:
        self.header, self._settings = header, settings
        self.basis: NDArray | None = None
        self.open: dict[_Key, SeriesSums] = {}
        self.sent: set[_Key] = set()
        self._head_starts: dict[_Key, HeadStarts] = {}
        self._edge: NDArray | None = None
        self._repetition, self._is_in_order = 0, True

    def add(self, readouts: Readouts) -> Stream:
        keys = np.stack(list(map(readouts.counter, _COUNTERS)), axis=1)
        frames = keys[:, -1] * (self.basis is not None)
        keys[:, -1] -= frames
        self._is_in_order &= bool((np.diff(keys[:, 0], prepend=self._repetition) >= 0).all())
        self._repetition = int(keys[-1, 0])
        steps, averages = map(readouts.counter, ("kspace_encode_step_1", "average"))
        orders = np.column_stack(
            [readouts.heads["acquisition_time_stamp"], frames, steps, averages]
        )
        rows = zip(keys.tolist(), orders.tolist(), paths(readouts, self.header), strict=True)
        for row, (key, order, (points, data)) in enumerate(rows):
            if tuple(key) in self.sent:
                yield Notice(_LATE)
                continue
            if not data.any():
                yield Notice("Readouts whose samples are all zero count as not measured.")
                continue
            readout = Readout(points, data, tuple(order), readouts.heads[row, ...])
            yield from self._add(tuple(key), readout)

    def _add(self, key: _Key, readout: Readout) -> Stream:
        if key not in self.open:
            projects = self._settings.project == "kspace"
            self.open[key] = SeriesSums(self.basis, projects=projects)
            if self.basis is not None:
                finish = partial(self._finished_early, key)
                self._head_starts[key] = HeadStarts(self.basis, projects=projects, finish=finish)
        self.open[key].add(readout)
        if key in self._head_starts:
            yield from self._head_starts[key].add(readout)

    def complete(self) -> list[_Key]:
        """Return the earlier repetitions, if each has every arm and average of the header."""
        steps, averages = map(self.header.limit, ("kspace_encode_step_1", "average"))
        if self.basis is not None or not self._is_in_order or not (steps and steps.maximum):
            return []
        needed = steps.maximum - steps.minimum + 1
        needed *= averages.maximum - averages.minimum + 1 if averages else 1
        keys = sorted(key for key in self.open if key[0] < self._repetition)
        return keys if all(len(self.open[key].labels) >= needed for key in keys) else []

    def send(self, keys: list[_Key]) -> Stream:
        for key in keys:
            if self._edge is None:
                self._edge = yield from self._find_edge()
            self.sent.add(key)
            sums = self._finished(key, self.open.pop(key), self._edge)
            stages = self._head_starts.pop(key, None)
            yield replace(sums, head_start=stages.latest(self._edge) if stages else None)

    def _find_edge(self) -> Generator[Message, None, NDArray]:
        points = np.concatenate([series.points() for series in self.open.values()])
        edge = self._edge_of(points)
        if overshoots(points, edge):
            yield Notice(
                f"The trajectory reaches {np.abs(points).max():.4g}, well past arms.edge. Samples "
                "beyond the edge are left out. Check that setting."
            )
        yield Resolved("edge", edge.tolist())
        return edge

    def _edge_of(self, points: NDArray) -> NDArray:
        if self._settings.edge is None or self.header.trajectory == "cartesian":
            return find_edge(points, self.header)
        return np.broadcast_to(self._settings.edge, 2)

    def _finished_early(self, key: _Key, series: SeriesSums) -> tuple[ArmData, NDArray]:
        edge = self._edge_of(series.points())
        return self._finished(key, series, edge), edge

    def _finished(self, key: _Key, series: SeriesSums, edge: NDArray) -> ArmData:
        counters = dict(zip(_COUNTERS, key, strict=True))
        return series.finish(edge, self.header.encoded.matrix[1:], counters)
