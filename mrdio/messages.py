"""The MRD messages other than the header and the readouts."""

from dataclasses import dataclass, field

from numpy.typing import NDArray

from mrdio.header import Header
from mrdio.readouts import Readouts


@dataclass(frozen=True)
class Config:
    """The name of the chain that a client asks for (message 1)."""

    name: str


@dataclass(frozen=True)
class ConfigText:
    """A configuration sent as text (message 2)."""

    text: str


@dataclass(frozen=True)
class Text:
    """Parameters, a log line or an error (message 5)."""

    text: str


@dataclass(frozen=True, eq=False)
class Image:
    """An MRD image (message 1022)."""

    head: NDArray  # Shape (), with the fields of an MRD image head.
    data: NDArray  # (channel, z, y, x).
    meta: dict[str, str | list[str]] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Waveform:
    """A physiological or gradient trace (message 1026)."""

    head: NDArray  # Shape (), with the fields of an MRD waveform head.
    data: NDArray  # (channel, sample), uint32.


MrdMessage = Config | ConfigText | Header | Text | Readouts | Image | Waveform
