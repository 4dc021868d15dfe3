"""What each kind of protocol hands to the writer."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field

from numpy.typing import NDArray

from mrdio.header import UserValue
from sequencer.protocol import Protocol
from sequencer.pulseq.events import Block
from sequencer.shots import Shots


@dataclass(frozen=True, kw_only=True)
class Sampling:
    """The form of the raw data. These are the keys of plan.json."""

    samples: int  # In a window.
    kept: int  # Of those, from the first on; the rest only pad it.
    dwell_us: float
    averaged: bool = False  # Whether the samples are parts of fewer ones, `kept` in all.
    alternates: bool = False  # Whether lines with an odd ky are read backwards.
    mirrored: bool = False  # Whether to conjugate the data and negate k, which negates offsets.
    cycle: int = 1  # Shots whose sum is the signal.


@dataclass(frozen=True, eq=False, kw_only=True)
class Program:
    protocol: Protocol  # With the times that are played.
    play: Callable[[Shots], Iterable[Block]]  # The blocks have a window for each row of the list.
    sampling: Sampling
    trajectory: NDArray | None = None  # As played, in the form of `Protocol.trajectory`.
    user: Mapping[str, UserValue | Sequence] = field(default_factory=dict)  # For the header.
    notes: Sequence[str] = ()  # What the user should know before playing it.
    warnings: Sequence[str] = ()  # The same, and repeated with every reconstruction.
