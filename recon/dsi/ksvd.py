"""K-SVD: a dictionary in which each training signal needs only a few atoms."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray


def sparse_codes(atoms: NDArray, signals: NDArray, sparsity: int) -> tuple[NDArray, NDArray]:
    """Return each signal's atoms and their weights, both (signal, sparsity).

    Orthogonal matching pursuit, for unit (atom, point) `atoms` and (signal, point) `signals`.
    """
    gram = atoms.astype(float) @ atoms.T
    overlaps = remaining = signals @ atoms.T
    chosen, rows = np.zeros((len(signals), 0), np.intp), np.arange(len(signals))[:, None]
    for size in range(1, sparsity + 1):
        scores = np.abs(remaining)
        scores[rows, chosen] = -1
        chosen = np.column_stack([chosen, scores.argmax(axis=1)])
        # The ridge is for twin atoms, which a training set with repeats gives.
        system = gram[chosen[:, :, None], chosen[:, None, :]] + 1e-6 * np.eye(size)
        weights = np.linalg.solve(system, overlaps[rows, chosen, None])[..., 0].astype(atoms.dtype)
        if size < sparsity:
            remaining = (signals - _synthesis(atoms, chosen, weights)) @ atoms.T
    return chosen, weights


def ksvd(signals: NDArray, size: int, sparsity: int, rng: np.random.Generator) -> Iterator[NDArray]:
    """Yield ever better unit atoms, (atom, point).

    Each step codes the (signal, point) `signals`, then moves each atom, with its weights, towards
    the first singular pair of what its signals lack without it, by one power iteration.
    """
    signals = signals.astype(np.float32)
    atoms = signals[rng.choice(len(signals), size, replace=False)]
    atoms /= np.linalg.norm(atoms, axis=1, keepdims=True)
    while True:
        chosen, weights = sparse_codes(atoms, signals, sparsity)
        residual = signals - _synthesis(atoms, chosen, weights)
        for index in range(size):
            users = np.nonzero(chosen == index)
            lack = residual[users[0]] + np.outer(weights[users], atoms[index])
            direction = weights[users] @ lack
            if length := np.linalg.norm(direction):
                atoms[index] = direction / length
                weights[users] = lack @ atoms[index]
                residual[users[0]] = lack - np.outer(weights[users], atoms[index])
        yield atoms.astype(float)


def _synthesis(atoms: NDArray, chosen: NDArray, weights: NDArray) -> NDArray:
    return np.einsum("sk,skp->sp", weights, atoms[chosen])
