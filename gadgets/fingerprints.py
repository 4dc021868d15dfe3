"""The messages of dictionary matching.

`dictionary` sends a `FingerprintDictionary` right after the header. The gadgets between it and
`match` sum readouts on its basis and make `Fingerprints`. For a scan with relaxation axes it
sends a `KernelDictionary` instead, which `match` applies to `SignedCoefficients`.
"""

from collections.abc import Generator, Mapping
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from gadgets.stream import Message, Notice, Progress
from mrdio.errors import InputError
from mrdio.header import Header
from recon.fingerprint.compression import CompressedDictionary, Signals

_FEWEST_FRAMES = 0.05  # Share of the schedule below which nothing is matched.
_Result = TypeVar("_Result")


@dataclass(frozen=True, kw_only=True, eq=False)
class FingerprintDictionary:
    """The dictionary of the whole schedule.

    A readout of frame t (its counter `contrast`) adds `conj(dictionary.basis[t])` times its samples
    to the sums. `dictionary` has made sure that t is within the schedule. Whoever sums keeps a
    record of the frames of each slice and repetition, and calls `for_frames` when the scan ends.
    """

    dictionary: CompressedDictionary
    signals: Signals  # The uncompressed atoms, on demand.

    def for_frames(
        self, seen: NDArray
    ) -> Generator[Message, None, tuple[CompressedDictionary, NDArray]]:
        """Warn of missing frames; return the dictionary of those `seen`, (frame,), and a matrix T.

        The basis is not orthonormal on part of the frames. The one returned is: it is `basis @ T`
        there, with T (rank, new rank). Sums s over the old basis become `T.conj().T @ s`, and their
        Gram matrices `T.conj().T @ G @ T`. With all frames T is the identity; otherwise the atoms
        are simulated again, so call this for final images, not for previews.
        """
        seen, frames = np.asarray(seen, bool), self.dictionary.frames
        if seen.all():
            return self.dictionary, np.eye(self.dictionary.rank, dtype=self.dictionary.basis.dtype)
        if seen.sum() < _FEWEST_FRAMES * frames:
            raise InputError(
                f"The scan has only {seen.sum()} of the schedule's {frames} frames, too few to "
                "match. Check that it was recorded to its end, and that the counter contrast "
                "numbers the frames; if another does, name it with the setting prepare.tau2."
            )
        yield Notice(
            f"The scan is cut short: it has {seen.sum()} of the schedule's {frames} frames, and is "
            "matched on those. The maps are less precise, T2 most of all."
        )
        return self.dictionary.on_frames(seen, self.signals)


@dataclass(frozen=True, kw_only=True, eq=False)
class KernelDictionary:
    """One pool for each cell of a grid, with the relaxation kernels as its signal.

    Its atoms are a product of those kernels, so they are formed directly on the basis that the
    coefficients come with, which knows the scan's TI, TE and TR.
    """

    axes: Mapping[str, NDArray]  # The values of T1 and of T2, in ms.
    inversion_factor: float | None  # 2 if perfect; None to fit it to the data.


@dataclass(frozen=True, kw_only=True, eq=False)
class Fingerprints:
    """The coefficient (singular) images of one slice and repetition, with the coils combined.

    A voxel's signal over the frames is `dictionary.basis @ data`, and so its data are M0 times an
    atom. M0 may have any phase, but the same in all coefficients. `dictionary` is what `for_frames`
    returned, or its `leading(rank)`.
    """

    head: NDArray  # Shape (): the head of a readout, for geometry and counters.
    header: Header
    dictionary: CompressedDictionary
    data: NDArray  # (coefficient, z, y, x) on the recon space, complex or real.
    mask: NDArray  # (z, y, x): the voxels to match. The maps are 0 elsewhere.
    covariance: NDArray | None = None  # (coefficient, coefficient): E[e e^H] of a voxel's error.
    guesses: NDArray | None = None  # (z, y, x): the best atom on nearly the same data, or -1.
    preview: bool = False


def with_progress(
    task: str, steps: Generator[float, None, _Result]
) -> Generator[Message, None, _Result]:
    """Yield each share that `steps` reports as progress in per cent, and return its result."""
    while True:
        try:
            share = next(steps)
        except StopIteration as end:
            return end.value
        yield Progress(task, round(100 * share), 100)
