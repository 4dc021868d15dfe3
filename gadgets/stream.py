"""What a gadget is, and the messages that any gadget may send.

A gadget is a frozen dataclass of settings that is called with a stream of messages and yields
another. The header comes first. What a gadget does not consume, it yields unchanged.
"""

from collections.abc import Generator, Iterable, Iterator
from dataclasses import dataclass
from typing import Protocol

from mrdio.errors import InputError
from mrdio.header import Header

Message = object
Stream = Iterator[Message]

NO_HEADER = "The scan has no header. Send or store its ismrmrdHeader ahead of the data."


class Gadget(Protocol):
    def __call__(self, stream: Stream) -> Iterable[Message]: ...


@dataclass(frozen=True)
class Notice:
    """A warning for the user, in plain words. It is shown and kept in run.json."""

    text: str


@dataclass(frozen=True)
class Progress:
    """How far some long work has come. A scan can be cancelled between two of these."""

    task: str
    done: int
    total: int | None = None


@dataclass(frozen=True)
class Resolved:
    """The value that a gadget chose from the data, for a setting or otherwise worth recording."""

    name: str
    value: object  # Anything that JSON can hold.


def take_header(stream: Stream) -> Generator[Message, None, Header]:
    """Pass on what precedes the header, and return the header without passing it on."""
    for message in stream:
        if isinstance(message, Header):
            return message
        yield message
    raise InputError(NO_HEADER)


def pass_header(stream: Stream) -> Generator[Message, None, Header]:
    """Pass on everything up to and with the header, and return the header."""
    header = yield from take_header(stream)
    yield header
    return header
