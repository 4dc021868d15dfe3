import io
import struct

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mrdio.codec import CLOSE, decode, decode_run, encode
from mrdio.errors import InputError
from mrdio.framing import Splitter
from mrdio.messages import Config, ConfigText, Text
from mrdio.readouts import Readouts
from mrdio.standard import PIXEL_TYPES, ismrmrd
from tests.mrdio.samples import HEADER, image, readouts, rows, waveform

shapes = st.tuples(st.integers(1, 4), st.integers(0, 3), st.integers(0, 9), st.integers(0, 3))


@given(st.lists(shapes, max_size=5), st.integers(1, 2000))
def test_messages_survive_being_cut_into_any_pieces(sizes, piece):
    batches = [readouts(*size, seed=seed) for seed, size in enumerate(sizes)]
    texts = [Config("naïve"), ConfigText("<a/>"), HEADER, Text("")]
    stream = b"".join(map(encode, [*texts, *batches]))
    splitter = Splitter()
    pieces = (stream[start : start + piece] for start in range(0, len(stream), piece))
    decoded = [decode_run(*run) for each in pieces for run in splitter.feed(each)]

    assert decoded[:4] == texts
    assert rows(decoded) == rows(batches)
    assert not splitter.is_inside_message


def test_readouts_have_the_bytes_that_the_ismrmrd_package_gives_them():
    batch, stream = readouts(dimensions=2), io.BytesIO()
    with ismrmrd.ProtocolSerializer(stream) as serializer:
        for acquisition in batch:
            serializer.serialize(acquisition)
    assert bytes(encode(batch)) + CLOSE == stream.getvalue()


@pytest.mark.parametrize("kind", PIXEL_TYPES.values(), ids=str)
def test_an_image_keeps_its_type_pixels_and_attributes(kind):
    (decoded,) = decode(encode(image(kind)))
    np.testing.assert_array_equal(decoded.data, image(kind).data, strict=True)
    assert decoded.meta == image().meta


def test_the_ismrmrd_package_reads_our_image_and_waveform():
    stream = io.BytesIO(encode(image()) + encode(waveform()) + CLOSE)
    picture, trace = ismrmrd.ProtocolDeserializer(stream).deserialize()
    np.testing.assert_array_equal(picture.data, image().data)
    assert dict(picture.meta) == image().meta
    np.testing.assert_array_equal(trace.data, waveform().data)
    np.testing.assert_array_equal(next(decode(encode(waveform()))).data, waveform().data)


def test_heads_are_fitted_to_arrays_that_a_gadget_has_cut():
    batch = readouts()
    (decoded,) = decode(encode(Readouts(batch.heads, batch.data[:, :1], batch.trajectory)))
    np.testing.assert_array_equal(decoded.data, batch.data[:, :1])


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "latin-1"])
def test_a_header_ends_at_its_nul_in_any_usual_encoding(encoding):
    xml = "<ismrmrdHeader><name>Zoë</name></ismrmrdHeader>".encode(encoding) + b"\0junk"
    (header,) = decode(struct.pack("<HI", 3, len(xml)) + xml)
    assert header.text("name") == "Zoë"


@pytest.mark.parametrize(
    "head",
    [
        struct.pack("<HI", 5, 2**31),
        struct.pack("<H34xH2xH300x", 1008, 65535, 65535),
        struct.pack("<H2xH12x3H12xH162xQ", 1022, 5, 65000, 65000, 1, 1, 0),
        struct.pack("<H2xH194xQ", 1022, 5, 2**60),
        struct.pack("<H28xHH8x", 1026, 65535, 65535),
        struct.pack("<4H2Q", 1030, 5, 1, 2, 2**63, 2**63),
    ],
)
def test_a_size_past_the_limit_is_refused_from_the_head_alone(head):
    with pytest.raises(InputError, match="the limit is"):
        list(Splitter().feed(head))


@given(st.data())
def test_damaged_bytes_decode_or_are_refused_as_input(data):
    stream = bytearray(b"".join(map(encode, [HEADER, image(), waveform(), readouts(2)])))
    for _ in range(5):
        stream[data.draw(st.integers(0, len(stream) - 1))] = data.draw(st.integers(0, 255))
    with pytest.raises(InputError):  # At the latest for the half message at the end.
        list(decode(stream + b"\4"))
