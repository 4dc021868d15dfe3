"""A dictionary compressed in time by its singular vectors (McGivney et al., 2014)."""

from collections.abc import Callable, Generator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from typing import Self, TypeVar

import numpy as np
from numpy.typing import NDArray

from recon.errors import ReconError
from recon.executor import Executor, Threads
from recon.fingerprint.grid import Grid
from recon.fingerprint.rows import unit_rows
from recon.fingerprint.search import Search, fast_search

MOST_BYTES = 2 << 30  # Of the compressed atoms.
MOST_AUTO_RANK = 200
_BLOCK_VALUES = 1 << 22
_KEPT_BYTES = 256 << 20  # Signals up to this size are simulated once, not twice.
_WEAKEST = 1e-2  # A vector with a smaller norm on the frames of a scan only amplifies rounding.

# Returns the uncompressed signals (atom, frame) of the atoms with the given indices.
Signals = Callable[[NDArray], NDArray]
_Result = TypeVar("_Result")


@dataclass(frozen=True, eq=False)
class CompressedDictionary:
    """A signal s, (frame,), has the coefficients `basis.conj().T @ s`, and is near `basis @` those.

    Basis and atoms are float32 for FISP and for relaxation kernels, and complex64 for bSSFP.
    """

    grid: Grid  # The parameters of each atom.
    basis: NDArray  # (frame, rank): orthonormal columns, the strongest first.
    singular_values: NDArray  # Of the normalised atoms, falling; those past the rank too.
    atoms: NDArray  # (atom, rank): the coefficients of each atom's signal for M0 = 1.

    @property
    def frames(self) -> int:
        return len(self.basis)

    @property
    def rank(self) -> int:
        return self.basis.shape[1]

    @property
    def energy(self) -> float:
        """The share of the dictionary's energy that the basis keeps."""
        return float(energy_ratios(self.singular_values)[self.rank - 1])

    @cached_property
    def search(self) -> Search:
        """The fast search among its atoms, which is slow to make."""
        return fast_search(self.atoms, self.grid)

    def leading(self, rank: int) -> Self:
        """Return the dictionary on its `rank` strongest vectors."""
        return replace(self, basis=self.basis[:, :rank], atoms=self.atoms[:, :rank])

    def on_frames(self, seen: NDArray, signals: Signals) -> tuple["CompressedDictionary", NDArray]:
        """Return the dictionary of a scan with only the frames `seen`, and the change of basis T.

        The new basis is `basis @ T` on those frames and zero on the others. It is again
        orthonormal and sorted, and its rank may be lower. The atoms are exact, from `signals`.
        """
        partial = self.basis * seen[:, None].astype(float)
        left, sizes, right = np.linalg.svd(partial, full_matrices=False)
        rank = int(np.sum(sizes > _WEAKEST * sizes[0]))
        span = left[:, :rank].conj().astype(self.basis.dtype)
        inner = finish(compress(lambda atoms: signals(atoms) @ span, self.grid, self.frames, rank))
        change = (right[:rank].conj().T / sizes[:rank]) @ inner.basis
        basis = (partial @ change).astype(self.basis.dtype)
        return replace(inner, basis=basis), change.astype(self.basis.dtype)


def energy_ratios(singular_values: NDArray) -> NDArray:
    """Return e(k) for k = 1, 2, ...: the share of the squared singular values in the first k."""
    sums = np.cumsum(singular_values.astype(float) ** 2)
    return sums / sums[-1]


def compress(
    signals: Signals,
    grid: Grid,
    frames: int,
    rank: int | None = None,
    energy: float = 0.9999,
    *,
    most_rank: int | None = None,
    sample: int | None = None,
    executor: Executor | None = None,
) -> Generator[float, None, CompressedDictionary]:
    """Yield the share of the work that is done, and return the compressed dictionary.

    The singular vectors are the eigenvectors of the sum of d d^H over the normalised signals d.
    That sum grows block by block, so a large dictionary is never whole in memory.

    Args:
        rank: Vectors to keep. Without it, the fewest that hold `energy`, up to `most_rank`.
        sample: Take the basis from at most this many atoms, drawn at random; all are projected.
        executor: Where blocks are simulated, if not in this thread.
    """
    atoms, step = np.arange(len(grid)), max(1, _BLOCK_VALUES // frames)
    first = signals(atoms[:1])
    _check_size(len(grid), min(rank or 1, frames), first.itemsize)
    drawn = len(grid) if sample is None else min(sample, len(grid))
    if drawn < len(grid):
        chosen = np.random.default_rng(0).permutation(len(grid)) < drawn
        atoms = np.concatenate([atoms[chosen], atoms[~chosen]])
    blocks = np.split(atoms[:drawn], range(step, drawn, step))
    others = np.split(atoms[drawn:], range(step, len(grid) - drawn, step))
    work, moments, kept = drawn + len(grid), _Moments(first), {}
    spread = (executor or Threads(1)).map
    for number, block in enumerate(spread(_simulate_atoms, signals, blocks)):
        moments.add(block)
        if drawn * first.nbytes <= _KEPT_BYTES:
            kept[number] = block
        yield (number * step + len(block)) / work
    vectors, singular_values = moments.decompose()
    if rank is None:
        needed = int(np.searchsorted(energy_ratios(singular_values), energy)) + 1
        rank = min(needed, most_rank or needed)
    basis = np.ascontiguousarray(vectors[:, :rank], first.dtype)
    _check_size(len(grid), basis.shape[1], first.itemsize)
    coefficients, done = np.empty((len(grid), basis.shape[1]), first.dtype), drawn
    parts, conjugate = [rows for rows in (*blocks, *others) if len(rows)], basis.conj()
    afresh = spread(_project_atoms, (signals, conjugate), parts[len(kept) :])
    projected = chain((kept.pop(number) @ conjugate for number in list(kept)), afresh)
    for rows, block in zip(parts, projected, strict=True):
        coefficients[rows] = block
        done += len(rows)
        yield done / work
    return CompressedDictionary(grid, basis, singular_values, coefficients)


def finish(steps: Generator[float, None, _Result]) -> _Result:
    """Run a generator of progress to its end, and return its result."""
    while True:
        try:
            next(steps)
        except StopIteration as end:
            return end.value


class _Moments:
    """The sums of d and of d d^H over normalised signals d."""

    def __init__(self, example: NDArray) -> None:
        self._is_complex = np.iscomplexobj(example)
        self._sum = np.zeros(example.shape[1], np.result_type(example, float))
        self._products = np.zeros((example.shape[1] * (1 + self._is_complex),) * 2)

    def add(self, signals: NDArray) -> None:
        unit = np.ascontiguousarray(unit_rows(signals))
        parts = unit.view(np.float32)  # As a real matrix times itself, it costs half as much.
        self._products += parts.T @ parts
        self._sum += unit.sum(axis=0)

    def decompose(self) -> tuple[NDArray, NDArray]:
        """Return the singular vectors, turned to make the mean atom positive, and their values."""
        gram = self._products
        if self._is_complex:
            gram = gram[::2, ::2] + gram[1::2, 1::2] + 1j * (gram[1::2, ::2] - gram[::2, 1::2])
        energies, vectors = np.linalg.eigh(gram)
        mean = self._sum @ vectors.conj()
        vectors *= np.where(mean == 0, 1, np.sign(mean))
        return vectors[:, ::-1], np.sqrt(np.maximum(energies[::-1], 0))


def _simulate_atoms(signals: Signals, atoms: NDArray) -> NDArray:
    return signals(atoms)


def _project_atoms(shared: tuple[Signals, NDArray], atoms: NDArray) -> NDArray:
    signals, conjugate_basis = shared
    return signals(atoms) @ conjugate_basis


def _check_size(atoms: int, rank: int, itemsize: int) -> None:
    if (size := atoms * rank * itemsize) > MOST_BYTES:
        raise ReconError(
            f"{atoms:,} atoms of rank {rank} would take {size / 2**30:.1f} GiB, past the limit of "
            f"{MOST_BYTES >> 30}. Lower the rank, or take larger steps or narrower ranges."
        )
