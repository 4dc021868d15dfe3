"""Finds where MRD messages end, and holds their declared sizes to limits before any allocation."""

import math
import struct
from collections.abc import Iterator
from enum import IntEnum

import numpy as np

from mrdio.errors import InputError
from mrdio.standard import ACQUISITION_HEAD, IMAGE_HEAD, PIXEL_TYPES, WAVEFORM_HEAD, Flag

MAX_TEXT_BYTES = 16 << 20
MAX_READOUT_BYTES = 256 << 20
MAX_IMAGE_BYTES = 1 << 30
CONFIG_BYTES = 1024

Bytes = bytes | bytearray | memoryview


class Id(IntEnum):
    CONFIG = 1
    CONFIG_TEXT = 2
    HEADER = 3
    CLOSE = 4
    TEXT = 5
    QUERY = 6
    RESPONSE = 7
    ACQUISITION = 1008
    IMAGE = 1022
    WAVEFORM = 1026
    ARRAY = 1030


# The bytes, with the id, from which the size of the rest follows.
_FIXED = {
    Id.CONFIG: 2 + CONFIG_BYTES,
    Id.CONFIG_TEXT: 6,
    Id.HEADER: 6,
    Id.CLOSE: 2,
    Id.TEXT: 6,
    Id.QUERY: 26,
    Id.RESPONSE: 18,
    Id.ACQUISITION: 2 + ACQUISITION_HEAD.itemsize,
    Id.IMAGE: 2 + IMAGE_HEAD.itemsize + 8,
    Id.WAVEFORM: 2 + WAVEFORM_HEAD.itemsize,
    Id.ARRAY: 8,
}
# Id, flags, samples, channels and trajectory dimensions of an acquisition message.
_LAYOUT = struct.Struct("<H2xQ24xH2xH136xH")
_COMPRESSED = int(Flag.COMPRESSED)


class Splitter:
    """Cuts a stream of bytes, which may arrive in any pieces, at the ends of its messages."""

    def __init__(self) -> None:
        self._held = bytearray()

    @property
    def is_inside_message(self) -> bool:
        return bool(self._held)

    def feed(self, piece: Bytes) -> Iterator[tuple[Id, memoryview]]:
        """Yield the runs that `piece` completes, as `split` does."""
        if self._held:
            self._held += piece
            if _next_run(memoryview(self._held)) is None:
                return
            piece, self._held = self._held, bytearray()
        rest = memoryview(piece)
        while run := _next_run(rest):
            kind, size = run
            yield kind, rest[:size]
            rest = rest[size:]
        self._held += rest


def split(block: Bytes) -> Iterator[tuple[Id, memoryview]]:
    """Yield the id and bytes of each run: one message, or adjacent acquisitions of one shape."""
    splitter = Splitter()
    yield from splitter.feed(block)
    if splitter.is_inside_message:
        raise InputError("A batch ends inside an MRD message. Send whole messages in each batch.")


def acquisition_shape(run: Bytes) -> tuple[int, int, int]:
    """Return the (channels, samples, trajectory dimensions) of an acquisition message."""
    _, flags, samples, channels, dimensions = _LAYOUT.unpack_from(run)
    if flags & _COMPRESSED:
        raise compressed_readouts()
    return channels, samples, dimensions


def compressed_readouts() -> InputError:
    return InputError(
        "The scan's readouts are compressed (acquisition flags 53 to 56), which spinline does not "
        "read. Send or store them uncompressed; for Gadgetron's client, leave out -P and -T."
    )


def pixel_type(code: int) -> np.dtype:
    if code not in PIXEL_TYPES:
        raise InputError(f"An image has data type {code}, but MRD has 1 to 8. Check its writer.")
    return PIXEL_TYPES[code]


def within(size: int, limit: int, what: str) -> int:
    """Return `size`, in bytes, if it does not pass `limit`."""
    if size > limit:
        raise InputError(
            f"{what} declares {size:,} bytes, but the limit is {limit:,}. "
            "Check that the sender writes MRD version 1, or send the data in smaller parts."
        )
    return size


def _next_run(rest: memoryview) -> tuple[Id, int] | None:
    """Return the id and size of the run at the start of `rest`, if it holds a whole message."""
    if len(rest) < 2:
        return None
    number = int.from_bytes(rest[:2], "little")
    if number not in _FIXED:
        raise InputError(
            f"The stream holds a message with the id {number}, which MRD does not have. Check "
            "that the other end speaks MRD version 1, and that a mrd:// address is not ZeroMQ's."
        )
    kind = Id(number)
    if len(rest) < _FIXED[kind]:
        return None
    size = _FIXED[kind] + _body_size(kind, rest)
    if len(rest) < size:
        return None
    return kind, size * _count_alike(rest, size) if kind is Id.ACQUISITION else size


def _count_alike(rest: memoryview, size: int) -> int:
    first = _LAYOUT.unpack_from(rest)
    for count in range(1, len(rest) // size):
        other = _LAYOUT.unpack_from(rest, count * size)
        if other[0] != first[0] or other[1] & _COMPRESSED or other[2:] != first[2:]:
            return count
    return len(rest) // size


def _body_size(kind: Id, rest: memoryview) -> int:
    fixed = _FIXED[kind]
    match kind:
        case Id.ACQUISITION:
            channels, samples, dimensions = acquisition_shape(rest)
            return within(samples * (8 * channels + 4 * dimensions), MAX_READOUT_BYTES, "A readout")
        case Id.CONFIG_TEXT | Id.HEADER | Id.TEXT:
            return within(int.from_bytes(rest[2:fixed], "little"), MAX_TEXT_BYTES, "A text")
        case Id.QUERY | Id.RESPONSE:
            return _trailing_text(rest[:fixed])
        case Id.IMAGE:
            head = np.frombuffer(rest, IMAGE_HEAD, 1, 2)[0]
            count = int(head["channels"]) * math.prod(head["matrix_size"].tolist())
            pixels = count * pixel_type(int(head["data_type"])).itemsize
            return _trailing_text(rest[:fixed]) + within(pixels, MAX_IMAGE_BYTES, "An image")
        case Id.WAVEFORM:
            head = np.frombuffer(rest, WAVEFORM_HEAD, 1, 2)[0]
            count = int(head["channels"]) * int(head["number_of_samples"])
            return within(4 * count, MAX_READOUT_BYTES, "A waveform")
        case Id.ARRAY:
            return _array_size(rest)
    return 0


def _trailing_text(fixed: memoryview) -> int:
    return within(int.from_bytes(fixed[-8:], "little"), MAX_TEXT_BYTES, "A text")


def _array_size(rest: memoryview) -> int:
    code, _, axes = struct.unpack_from("<3H", rest, 2)
    sizes = within(8 * axes, 8 * 32, "An array's shape")
    if len(rest) < 8 + sizes:
        return sizes
    count = math.prod(struct.unpack_from(f"<{axes}Q", rest, 8))
    return sizes + within(count * pixel_type(code).itemsize, MAX_IMAGE_BYTES, "An array")
