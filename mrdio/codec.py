"""MRD messages to and from their standard bytes, a batch of readouts at a time."""

import struct
from collections.abc import Iterator
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from mrdio.errors import InputError
from mrdio.framing import CONFIG_BYTES, Bytes, Id, acquisition_shape, pixel_type, split
from mrdio.header import Header
from mrdio.messages import Config, ConfigText, Image, MrdMessage, Text, Waveform
from mrdio.meta import meta_from_xml, meta_to_xml
from mrdio.readouts import Readouts
from mrdio.standard import ACQUISITION_HEAD, IMAGE_HEAD, PIXEL_TYPES, WAVEFORM_HEAD

CLOSE = struct.pack("<H", Id.CLOSE)
BATCH_BYTES = 1 << 20
# Scanners grade a text by its first three letters.
ERROR = "ERROR "
WARNING = "WRN "

_PIXEL_CODES = {kind: code for code, kind in PIXEL_TYPES.items()}


def encode(message: MrdMessage) -> Bytes:
    """Return the bytes of a message; a batch of readouts becomes one MRD message for each."""
    match message:
        case Readouts():
            return _encode_readouts(message)
        case Image():
            head, pixels, xml = image_parts(message)
            start = struct.pack(f"<H{head.nbytes}sQ", Id.IMAGE, head.tobytes(), len(xml))
            return start + xml + pixels.tobytes()
        case Waveform():
            head, samples = waveform_parts(message)
            return struct.pack("<H", Id.WAVEFORM) + head.tobytes() + samples.tobytes()
        case Header():
            return _encode_text(Id.HEADER, message.xml)
        case Text():
            return _encode_text(Id.TEXT, message.text)
        case ConfigText():
            return _encode_text(Id.CONFIG_TEXT, message.text)
        case Config():
            name = message.name.encode(errors="replace")[: CONFIG_BYTES - 1]
            return struct.pack(f"<H{CONFIG_BYTES}s", Id.CONFIG, name)
    raise TypeError(f"MRD has no message for a {type(message).__name__}.")


def encode_in_batches(message: MrdMessage) -> Iterator[Bytes]:
    """Yield the bytes of a message, with readouts parted into batches of about `BATCH_BYTES`."""
    if not isinstance(message, Readouts):
        yield encode(message)
        return
    step = max(1, BATCH_BYTES // _layout_of(message).itemsize)
    for start in range(0, len(message), step):
        yield encode(message[start : start + step])


def decode(block: Bytes) -> Iterator[MrdMessage]:
    """Yield the messages in a block of whole ones, leaving out those that `decode_run` does."""
    for kind, run in split(block):
        if (message := decode_run(kind, run)) is not None:
            yield message


def decode_run(kind: Id, run: memoryview) -> MrdMessage | None:
    """Return the message for a run from `split`; None for a close, query, response or array."""
    match kind:
        case Id.ACQUISITION:
            rows = np.frombuffer(run, _layout(*acquisition_shape(run)))
            return Readouts(copy_heads(rows["head"]), rows["data"].copy(), rows["traj"].copy())
        case Id.IMAGE:
            return _decode_image(run)
        case Id.WAVEFORM:
            head = np.frombuffer(run, WAVEFORM_HEAD, 1, 2).reshape(()).copy()
            samples = np.frombuffer(run, "<u4", offset=2 + head.nbytes).copy()
            return Waveform(head, samples.reshape(head["channels"], head["number_of_samples"]))
        case Id.HEADER:
            return decode_header(bytes(run[6:]))
        case Id.TEXT:
            return Text(_decode_text(run[6:]))
        case Id.CONFIG_TEXT:
            return ConfigText(_decode_text(run[6:]))
        case Id.CONFIG:
            return Config(_decode_text(run[2:]))
    return None


def decode_header(xml: bytes) -> Header:
    """Return the header in UTF-8, in the encoding that it declares, or else in Latin-1."""
    try:
        return Header(xml.split(b"\0")[0].decode("utf-8-sig"))
    except UnicodeDecodeError:
        try:
            return Header(xml)
        except InputError:
            return Header(xml.split(b"\0")[0].decode("latin-1"))


def answer_query(query: memoryview, text: str) -> bytes:
    """Return the response to a query of Gadgetron's client."""
    answer = text.encode()
    return struct.pack("<H8sQ", Id.RESPONSE, bytes(query[10:18]), len(answer)) + answer


def copy_heads(heads: NDArray, layout: np.dtype = ACQUISITION_HEAD) -> NDArray:
    """Return `heads` in the standard `layout`. Fields go by name, since some writers pad them."""
    copied = np.zeros(heads.shape, layout)
    if heads.dtype == layout:
        copied.view(f"V{layout.itemsize}")[...] = heads.view(f"V{layout.itemsize}")
        return copied
    for name in set(layout.names or ()) & set(heads.dtype.names or ()):
        copied[name] = copy_heads(heads[name], layout[name]) if layout[name].names else heads[name]
    return copied


def fitted_heads(readouts: Readouts) -> NDArray:
    """Return heads whose sizes are those of the arrays, whatever a gadget has done to these."""
    return Readouts.build(readouts.data, readouts.trajectory, copy_heads(readouts.heads)).heads


def image_parts(image: Image) -> tuple[NDArray, NDArray, bytes]:
    """Return the head, fitted to the other two, the pixels, and the meta XML."""
    pixels, xml = image.data, meta_to_xml(image.meta)
    if pixels.dtype not in _PIXEL_CODES or pixels.ndim != 4 or max(pixels.shape) >= 1 << 16:
        raise InputError(
            f"MRD cannot hold an image of type {pixels.dtype} and shape {pixels.shape}. "
            "Make it with gadgets.images.make_image, with under 65,536 pixels along each axis."
        )
    head = copy_heads(np.asarray(image.head), IMAGE_HEAD)
    head["data_type"], head["attribute_string_len"] = _PIXEL_CODES[pixels.dtype], len(xml)
    head["channels"], head["matrix_size"] = len(pixels), pixels.shape[:0:-1]
    return head, pixels, xml


def waveform_parts(waveform: Waveform) -> tuple[NDArray, NDArray]:
    """Return the head, fitted to the samples, and the samples."""
    head = copy_heads(np.asarray(waveform.head), WAVEFORM_HEAD)
    head["channels"], head["number_of_samples"] = waveform.data.shape
    return head, np.ascontiguousarray(waveform.data, "<u4")


@lru_cache(maxsize=64)
def _layout(channels: int, samples: int, dimensions: int) -> np.dtype:
    arrays = [("traj", "<f4", (samples, dimensions)), ("data", "<c8", (channels, samples))]
    return np.dtype([("id", "<u2"), ("head", ACQUISITION_HEAD), *arrays])


def _layout_of(readouts: Readouts) -> np.dtype:
    return _layout(*readouts.data.shape[1:], readouts.trajectory.shape[2])


def _encode_readouts(readouts: Readouts) -> memoryview:
    rows = np.empty(len(readouts), _layout_of(readouts))
    rows["id"], rows["head"] = Id.ACQUISITION, fitted_heads(readouts)
    rows["traj"], rows["data"] = readouts.trajectory, readouts.data
    return rows.view(np.uint8).data


def _encode_text(kind: Id, text: str) -> bytes:
    body = text.encode(errors="replace")
    return struct.pack("<HI", kind, len(body)) + body


def _decode_text(body: memoryview) -> str:
    return bytes(body).split(b"\0")[0].decode("utf-8-sig", errors="replace")


def _decode_image(run: memoryview) -> Image:
    head = np.frombuffer(run, IMAGE_HEAD, 1, 2).reshape(()).copy()
    start = 2 + head.nbytes + 8
    end = start + int.from_bytes(run[start - 8 : start], "little")
    pixels = np.frombuffer(run[end:], pixel_type(int(head["data_type"]))).copy()
    shape = (int(head["channels"]), *head["matrix_size"][::-1].tolist())
    return Image(head, pixels.reshape(shape), meta_from_xml(bytes(run[start:end])))
