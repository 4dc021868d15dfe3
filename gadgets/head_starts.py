"""The sums of a series' earlier frames, on which the solver begins while the rest are played."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from gadgets.arm_data import ArmData, Readout, SeriesSums
from mrdio.errors import InputError

MOST_SOLVED = 16  # Singular images. Beyond them, the solver first finds the object's own basis.
_SHARES = (7 / 8,)  # Of the schedule's frames, for each stage.
_SHARES_WITH_OWN_BASIS = (3 / 5, 11 / 12)

# Hands sums over, and says at which stored (kx, ky) it found the edge of k-space.
Finish = Callable[[SeriesSums], tuple[ArmData, NDArray]]


@dataclass(eq=False)
class _Stage:
    frames: float  # It has those before this one.
    sums: SeriesSums | None  # While they are being filled.
    sent: tuple[ArmData, NDArray] | None = None


class HeadStarts:
    """Those of one series. Counters alone decide on them, so the order of arrival changes nothing.

    A stage counts if each of its frames has exactly one readout, as in a single train.
    """

    def __init__(self, basis: NDArray, *, projects: bool, finish: Finish) -> None:
        shares = _SHARES if basis.shape[1] <= MOST_SOLVED else _SHARES_WITH_OWN_BASIS
        self._stages = [
            _Stage(share * len(basis), SeriesSums(basis, projects=projects)) for share in shares
        ]
        self._finish = finish

    def add(self, readout: Readout) -> Iterator[ArmData]:
        """Yield each stage that the readout completes."""
        for stage in self._stages:
            if readout.frame >= stage.frames:
                continue
            if stage.sums is None or readout.frame in stage.sums.frames:
                stage.sums = stage.sent = None
                continue
            stage.sums.add(readout)
            if len(stage.sums.frames) < stage.frames:
                continue
            series, stage.sums = stage.sums, None
            try:
                sums, edge = self._finish(series)
            except InputError:  # The later frames may yet tell the edge.
                continue
            stage.sent = (sums := replace(sums, head_start=self.latest(edge))), edge
            yield replace(sums, is_ahead=True)

    def latest(self, edge: NDArray) -> ArmData | None:
        """Return the longest stage so far that took this for the edge of k-space."""
        sent = (stage.sent for stage in reversed(self._stages) if stage.sent)
        return next((sums for sums, own in sent if np.array_equal(own, edge)), None)
