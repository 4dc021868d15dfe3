"""Which readouts would narrow the maps most: a greedy, linearly optimal design.

Each line of k-space has unknowns of its own, with the covariance
P = (Σ u uᵀ + I / power)⁻¹ after readouts whose (τ1, τ2) have the signals u. The maps' variance goes
as Σ weights · diag(P) over the lines, and one more readout lowers it by
Σ weights (P u)² / (1 + uᵀ P u).
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from recon.subspace.fitting import Prior

_MOST_UNKNOWNS = 48
# Of the prior's variance, added in every direction. Else the design would lean on the tissues that
# the first shots seem to show, and pile its shots on one or two preparations.
_ANY_SIGNAL = 1e-4
_LINES_AT_ONCE = 64


@dataclass(frozen=True, eq=False)
class Aim:
    """What a reconstruction knows that bears on the choice of readouts."""

    signals: NDArray  # (point, unknown): u at each (τ1, τ2), row by row.
    weights: NDArray  # (unknown,).
    powers: NDArray  # (line,), over the noise's variance.

    @classmethod
    def build(cls, vectors: NDArray, prior: Prior, measured: NDArray, cost: NDArray) -> Self:
        """The maps' variance is tr(`cost` covariance), for the coefficients of basis `vectors`.

        `prior` holds for the lines that are `measured`, (line,).
        """
        variances, directions = np.linalg.eigh(prior.shape)
        root = (directions * np.sqrt(np.maximum(variances, 0) + _ANY_SIGNAL))[:, -_MOST_UNKNOWNS:]
        weights, turn = np.linalg.eigh(root.T @ cost @ root)
        powers = np.full(len(measured), prior.powers.max())
        powers[measured] = prior.powers
        return cls(vectors @ root @ turn, np.maximum(weights, 0) / (weights[-1] or 1), powers)


class Design:
    """The lines' covariances as readouts are added. A shot reads one preparation's `echoes`."""

    def __init__(self, aim: Aim, echoes: int, points: NDArray, lines: NDArray) -> None:
        """`points` and `lines`, (readout,), are of the readouts so far."""
        self._aim, self._echoes = aim, echoes
        information = np.eye(len(aim.weights)) / aim.powers[:, None, None]
        order = np.argsort(lines, kind="stable")
        present, starts = np.unique(lines[order], return_index=True)
        for line, own in zip(present, np.split(points[order], starts[1:]), strict=False):
            information[line] += aim.signals[own].T @ aim.signals[own]
        self._spreads = np.linalg.inv(information)
        self._gains = np.zeros((len(aim.powers), len(aim.signals)), np.float32)
        self._is_stale = np.ones(len(aim.powers), bool)

    def variance(self) -> float:
        """Return the maps' variance, up to a factor."""
        return float(np.einsum("lii,i->", self._spreads, self._aim.weights))

    def add(self, point: int, line: int) -> None:
        moved = self._spreads[line] @ self._aim.signals[point]
        self._spreads[line] -= np.outer(moved, moved) / (1 + moved @ self._aim.signals[point])
        self._is_stale[line] = True

    def add_best_shot(self) -> tuple[NDArray, NDArray]:
        """Add the shot that lowers the variance most, and return its points and lines (echo,)."""
        stale = np.flatnonzero(self._is_stale)
        for lines in np.array_split(stale, len(stale) // _LINES_AT_ONCE + 1):
            self._gains[lines] = self._gain(lines, slice(None))
        self._is_stale[:] = False
        # The echoes of a train cannot all have the neediest line, so several are averaged.
        several = min(self._echoes, len(self._gains)) // 4 + 1
        best = np.partition(self._gains, -several, axis=0)[-several:].sum(axis=0)
        trains = best.reshape(-1, self._echoes)
        preparation = int(trains.sum(axis=1).argmax())
        points = preparation * self._echoes + np.arange(self._echoes)
        gains, lines = self._gains[:, points], np.zeros(self._echoes, int)
        for echo in np.argsort(-trains[preparation], kind="stable"):
            line = lines[echo] = int(gains[:, echo].argmax())
            self.add(points[echo], line)
            gains[line] = self._gain(line, points)
        return points, lines

    def _gain(self, lines: NDArray | int, points: NDArray | slice) -> NDArray:
        signals = self._aim.signals[points]
        moved = signals @ self._spreads[lines]
        return moved**2 @ self._aim.weights / (1 + np.einsum("...pi,pi->...p", moved, signals))
