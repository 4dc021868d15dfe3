"""The shot list of an adaptive scan: the planned one, with chosen shots put ahead of it."""

from collections import deque
from dataclasses import replace
from threading import Lock

import numpy as np
from numpy.typing import NDArray

from mrdio.errors import InputError
from mrdio.shot_columns import COLUMNS
from recon.subspace.design import Aim, Design
from sequencer.kinds.relaxometry import Relaxometry
from sequencer.protocol import Protocol
from sequencer.shots import Shots

_RANDOM_EVERY = 6  # One shot in so many stays random, for what the model does not foresee.
_LOOKS = 12  # At the scan so far, over the length of the planned list.


class AdaptiveList:
    """Hands out shots without ever waiting. `choose`, the slow part, may run in another thread.

    A turn is one shot, or the shots of one phase cycle.
    """

    def __init__(self, protocol: Protocol, budget: float | None = None) -> None:
        """`budget` is the most scan time, in s; by default that of the protocol's own list."""
        if not isinstance(protocol, Relaxometry):
            raise InputError(
                f"A protocol of the kind '{protocol.kind}' has no feedback to adapt to. Leave out "
                "--adaptive, or use one of the kind relaxometry or joint."
            )
        self._protocol, self._cycle = protocol, protocol.cycle
        planned = protocol.shots()
        usual = len(planned)
        wanted = usual if budget is None else int(1000 * budget / protocol.shot_time() + 1e-6)
        if wanted > usual:
            lower = max(1, protocol.acceleration * usual / (wanted + 2 * self._cycle))
            planned = replace(protocol, acceleration=lower).shots()
        self._planned = list(planned.first(wanted - wanted % self._cycle).blocks(self._cycle))
        self._echoes = planned.readouts // len(planned)
        self._shape = tuple(protocol.sizes()[name] for name in protocol.axes())
        self._preparations = int(np.prod(self._shape)) // self._echoes
        if len(self._planned) < (fewest := min(self._preparations, usual // self._cycle)):
            minutes = fewest * self._cycle * protocol.shot_time() / 60_000
            raise InputError(
                f"A time budget of {(budget or 0) / 60:g} min is too short to play every "
                f"preparation once. Make it at least {minutes * 1.005:.3g} min."
            )
        self.budget = len(self._planned) * self._cycle  # Shots.
        self.step = self._cycle * -(-min(self.budget, usual) // (_LOOKS * self._cycle))  # Shots.
        self.chosen = 0  # Shots handed out that were not in the plan.
        self._given: list[Shots] = []
        self._next_planned = 0
        self._queue: deque[Shots | None] = deque()  # None stands for the next planned turn.
        self._lock = Lock()

    def __len__(self) -> int:
        """The shots handed out."""
        return len(self._given) * self._cycle

    def readouts(self, shots: int) -> int:
        return shots * self._echoes

    def is_fair_sample(self, readouts: int) -> bool:
        """Whether the first `readouts` hold every preparation, and so can be gone by."""
        return readouts >= self.readouts(self._preparations * self._cycle)

    def take(self, shots: int) -> Shots:
        """Return about so many shots, numbered in playing order, as far as the budget lasts."""
        with self._lock:
            first = len(self._given)
            for _ in range(min(-(-shots // self._cycle), len(self._planned) - first)):
                turn = self._queue.popleft() if self._queue else None
                self.chosen += self._cycle * (turn is not None)
                if turn is None:
                    turn = self._planned[self._next_planned]
                    self._next_planned += 1
                table = turn.table.copy()
                table[:, 0] += len(self) - table[0, 0]
                self._given.append(Shots(table))
            return _joined(self._given[first:])

    def plan(self) -> Shots:
        """Return the list that is played if no feedback comes."""
        return _joined(self._planned)

    def given(self) -> Shots:
        return _joined(self._given[:])

    def choose(self, aim: Aim, shots: int) -> None:
        """Put so many shots, most of them chosen for `aim`, ahead of the rest of the plan."""
        if not self._fits(aim):
            return
        with self._lock:
            given, planned = self._given[:], iter(self._planned[self._next_planned :])
        design = Design(aim, self._echoes, *self._places(_joined(given)))
        queue: deque[Shots | None] = deque()
        for turn in range(len(given), len(self._planned))[: shots // self._cycle]:
            if turn % _RANDOM_EVERY:
                queue.append(self._turn(*design.add_best_shot()))
            else:
                queue.append(None)
                for point, line in zip(*self._places(next(planned)), strict=True):
                    design.add(point, line)
        with self._lock:
            self._queue = queue

    def _fits(self, aim: Aim) -> bool:
        """Whether `aim` is for this protocol's grid."""
        sizes = self._protocol.sizes()
        return (
            sizes.get("bin", 1) == 1
            and aim.signals.shape == (np.prod(self._shape), *aim.weights.shape)
            and aim.powers.shape == (sizes["kz"] * sizes["ky"],)
        )

    def _places(self, shots: Shots) -> tuple[NDArray, NDArray]:
        """Return the point and the line of each readout. A phase cycle counts once."""
        once = Shots(shots.table[shots["shot"] % self._cycle == 0])
        points = np.ravel_multi_index([once[name] for name in self._protocol.axes()], self._shape)
        return points, once["kz"] * self._protocol.sizes()["ky"] + once["ky"]

    def _turn(self, points: NDArray, lines: NDArray) -> Shots:
        taus = dict(zip(self._protocol.axes(), np.unravel_index(points, self._shape), strict=True))
        kz, ky = np.divmod(lines[None], self._protocol.sizes()["ky"])
        return Shots.build(**taus, ky=ky, kz=kz).repeated(self._cycle)


def _joined(turns: list[Shots]) -> Shots:
    return Shots(
        np.concatenate([np.zeros((0, len(COLUMNS)), np.int32), *(turn.table for turn in turns)])
    )
