"""The images of an echo train as a message, and their echo times."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from gadgets.kspace import KSpace
from gadgets.recon_space import to_recon_space
from mrdio.errors import InputError
from mrdio.header import Header


@dataclass(frozen=True, kw_only=True, eq=False)
class EchoTrain:
    """One slice or volume at each of its echo times."""

    header: Header  # Its recon space is that of the images.
    head: NDArray  # Shape (): of a readout or an image.
    counters: dict[str, int]
    images: NDArray  # (echo, z, y, x): complex, signed or magnitude.
    times: NDArray  # (echo,), ms, rising.
    noise: float | None = None  # Standard deviation of the real part, if it is known.

    @classmethod
    def from_encoded(
        cls, images: NDArray, times: NDArray, noise: float | None, kspace: KSpace, header: Header
    ) -> "EchoTrain":
        """Take complex images on the encoded grid, and the root mean square of their noise."""
        return cls(
            header=header,
            head=kspace.head,
            counters=kspace.counters(),
            images=to_recon_space(images, header),
            times=times,
            noise=None if noise is None else noise / np.sqrt(2),
        )


def echo_times(header: Header, echoes: NDArray) -> NDArray:
    """Return the time, in ms, of each index in `echoes`."""
    listed = np.array(header.numbers("sequenceParameters/TE"))
    if len(np.unique(echoes)) < 2:
        raise InputError(
            "The scan has one echo, but T2 needs at least two. The echo's index belongs in the "
            "counter contrast; if readouts have it in another, name that with --set prepare.tau2."
        )
    if echoes.max() >= len(listed):
        raise InputError(
            f"The scan has {echoes.max() + 1} echoes, but the header lists {len(listed)} echo "
            "times. Store one for each echo, in ms, in sequenceParameters/TE."
        )
    times = listed[echoes]
    if times.min() < 0 or np.ptp(times) == 0:
        raise InputError(
            f"The header's echo times run from {times.min():g} to {times.max():g} ms. Store each "
            "echo's own time, which cannot be negative, in sequenceParameters/TE."
        )
    return times


def measured_echoes(kspace: KSpace, header: Header) -> tuple[NDArray, NDArray]:
    """Return the index and the time of each echo that has data, in order of time."""
    echoes = np.flatnonzero(kspace.counts.any(axis=(1, 2, 3)))
    if not len(echoes):
        raise InputError("A slice's samples are all zero. Check that the coils were connected.")
    times = echo_times(header, echoes)
    order = np.argsort(times, kind="stable")
    return echoes[order], times[order]
