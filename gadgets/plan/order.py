"""Finds the row of the shot list that each raw readout belongs to."""

import numpy as np
from numpy.typing import NDArray

from gadgets.plan.folder import Plan
from gadgets.stream import Notice, Stream
from mrdio.errors import InputError
from mrdio.readouts import Readouts

OTHER_PLAN = "Give the plan whose sequence.seq was played."
_LABEL, _LOST = range(2)  # A counter holds its label throughout, or else always 0.


class Order:
    """Readouts come in the order of the list. Only intact labels can show that some are missing."""

    def __init__(self, plan: Plan) -> None:
        self._names, self._may_skip = list(plan.counters), plan.form.cycle == 1
        self._planned = np.stack(list(plan.counters.values()), axis=1)
        self._ways = np.ones((2, len(self._names)), bool)  # Those that fit each counter so far.
        self._row = self._count = 0
        self._number: int | None = None
        self._has_gap = False

    def note(self, readouts: Readouts) -> None:
        """Watch the numbers of all readouts, of whatever kind, for ones that are missing."""
        numbers = readouts.heads["scan_counter"].astype(np.int64)
        steps = np.diff(numbers, prepend=numbers[0] if self._number is None else self._number)
        self._has_gap |= bool((steps > 1).any())
        self._number = int(numbers[-1])

    def take(self, readouts: Readouts) -> NDArray:
        """Return the rows of the next imaging readouts."""
        found, rows = np.stack([readouts.counter(name) for name in self._names], axis=1), []
        while len(found):
            fitting = self._follow(found)
            rows.append(self._row + np.arange(fitting))
            self._row, self._count = self._row + fitting, self._count + fitting
            if len(found := found[fitting:]):
                self._skip_to(found[0])
        return np.concatenate(rows)

    def verdict(self) -> Stream:
        """Call it at the end of the scan."""
        total = len(self._planned)
        lost = [name for name, way in zip(self._names, self._ways[_LABEL], strict=True) if not way]
        share = f"it has {self._count:,} of the plan's {total:,} readouts"
        if lost and self._count < total and self._has_gap:
            raise InputError(
                f"The scan has lost its labels, {share}, and its scan_counter has gaps, so the "
                "readouts cannot be placed. Convert the raw data again, whole."
            )
        if lost:
            yield Notice(
                f"The raw data has lost the labels of {', '.join(lost)}, so they are taken from "
                "the order of the plan, unchecked. Make sure that it is the plan that was played."
            )
        if 0 < self._count < total:
            cause = "has gaps" if self._count < self._row else "was cut short"
            yield Notice(f"The scan {cause}: {share}, so the images rest on part of the data.")

    def _follow(self, found: NDArray) -> int:
        """Return how many of `found`, (readout, counter), go on as the list does."""
        planned = self._planned[self._row : self._row + len(found)]
        expected = np.stack([planned, np.zeros_like(planned)])
        reach = np.logical_and.accumulate(expected == found[: len(planned)], axis=1).sum(axis=1)
        fitting = int((reach * self._ways).max(axis=0).min())
        self._ways &= reach >= fitting
        return fitting

    def _skip_to(self, found: NDArray) -> None:
        ahead = self._planned[self._row :]
        later = np.flatnonzero((ahead == found).all(axis=1))
        if len(later) and self._may_skip and self._ways[_LABEL].all():
            self._row += int(later[0])
            self._ways[_LOST] = False
        elif self._count == len(self._planned):
            raise InputError(
                f"The scan has more than the plan's {self._count:,} readouts. {OTHER_PLAN} "
                "If the scanner repeated the sequence, record each run on its own."
            )
        else:
            labels = ", ".join(f"{name} {at}" for name, at in zip(self._names, found, strict=True))
            raise InputError(
                f"The scan does not fit the plan: readout {self._count:,} ({labels}) does not "
                f"follow in shots.csv. {OTHER_PLAN} Keep the readouts in the order of playing."
            )
