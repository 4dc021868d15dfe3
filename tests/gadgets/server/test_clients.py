"""The habits of outside MRD clients. Their bytes are packed here, from the standard."""

import json
import socket
import struct
import subprocess

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gadgets.images import is_preview, make_image
from gadgets.remote import run_remote
from gadgets.server.pixels import for_console
from mrdio.codec import decode, encode
from mrdio.messages import Image, Text
from mrdio.recording import read_recording
from mrdio.standard import ismrmrd
from tests.gadgets.server.support import (
    connect,
    converse,
    finals,
    header,
    ledger,
    newcomer,
    numbered,
    read_all,
    talk,
)
from tests.support import tool

CLOSE = b"\4\0"
DATA = bytes(encode(numbered(0, 10)))


def config(name):
    return struct.pack("<H1024s", 1, name.encode())


def text(number, body):
    return struct.pack("<HI", number, len(body.encode()) + 1) + body.encode() + b"\0"


def parameters(**values):
    return text(5, json.dumps({"version": "1.1.0", "parameters": values}))


HEADER = text(3, header().xml)


def physical(image):
    return float(image.meta["RescaleSlope"]) * image.data + float(image.meta["RescaleIntercept"])


@pytest.mark.parametrize(
    "opening",
    [
        [HEADER],
        *([config(name), HEADER] for name in ("", "default.xml", "invertcontrast", "openrecon")),
        [text(2, "<configuration/>"), HEADER],
        [text(2, "ledger\n"), text(3, header(chain="other").xml)],
        [config("other"), HEADER, parameters(config="ledger", customconfig="", vendorKey="1")],
        [config("other"), HEADER, parameters(config="other", customconfig="ledger")],
        [HEADER, text(5, "A remark"), struct.pack("<H28xHH8x2I", 1026, 2, 1, 7, 8)],
        [HEADER, struct.pack("<4HQ2f", 1030, 5, 1, 1, 2, 0.5, 0.5)],
    ],
)
def test_a_stock_client_gets_warnings_and_final_12_bit_images_only(server, opening):
    *warnings, image = converse(server.mrd_port, *opening, DATA, CLOSE)

    assert all(warning.text.startswith("WRN ") for warning in warnings)
    assert (image.data.dtype, image.data.max()) == (np.uint16, 4095)
    np.testing.assert_allclose(physical(image).ravel(), np.arange(10), atol=9 / 4095)
    assert image.meta["DataRole"] == ["Image", "Quantitative"]
    assert image.meta["SeriesDescription"] == "T1"


def test_parameters_choose_settings_floats_and_previews(server):
    asked = parameters(**{"ledger.gain": "0.5"}, pixels="float", previews="True")
    _, preview, image = converse(server.mrd_port, HEADER, asked, DATA, CLOSE)

    assert is_preview(preview)
    assert preview.head["image_series_index"] != image.head["image_series_index"]
    assert ledger([image]) == [number / 2 for number in range(10)]


def test_late_parameters_get_a_warning(server):
    replies = converse(server.mrd_port, HEADER, DATA, parameters(**{"ledger.gain": 2}), CLOSE)
    assert any("ignored" in each.text for each in replies if isinstance(each, Text))


def test_the_header_can_ask_for_more_bits(server):
    replies = converse(server.mrd_port, text(3, header(BitsStored=16).xml), DATA, CLOSE)
    assert 65500 < replies[-1].data.max() <= 65535


@given(st.integers(-9, 9), st.floats(-3, 3), st.sampled_from([12, 16]))
def test_integers_map_back_to_values_at_any_scale(exponent, offset, bits):
    values = (np.random.default_rng(0).normal(size=(1, 8, 8)) + offset) * 10.0**exponent
    values[0, 0, 0] = 0
    image = make_image("chi", "ppm", values, header=header(), head=numbered(0, 1).heads[0])
    shown, span = for_console(image, bits), np.ptp(values)

    assert shown.data.max() < 2**bits
    assert np.abs(physical(shown) - image.data).max() <= 0.501 * span / (2**bits - 2)
    assert abs(physical(shown).flat[0]) < 1e-8 * span
    assert 0.5 * span < float(shown.meta["WindowWidth"]) < 1.1 * span


@pytest.mark.parametrize(
    ("parts", "words"),
    [
        ([config("nope"), HEADER, *[DATA] * 2000], "The choices are:"),
        ([config(""), text(3, "Dummy XML header"), DATA], "not plain XML"),
        ([config(""), DATA], "no header"),
        ([HEADER], "no image data"),
        ([HEADER, text(5, '{"parameters": '), DATA], "not usable JSON"),
        ([HEADER, b"\x63\0", *[DATA] * 2000], "id 99"),
        ([struct.pack("<HI", 3, 2**32 - 1)], "the limit is"),
        ([HEADER, struct.pack("<H2xQ330x", 1008, 1 << 52)], "compressed"),
    ],
)
def test_a_fault_gets_error_text_and_a_close(server, parts, words):
    last = converse(server.mrd_port, *parts, CLOSE)[-1]
    assert last.text.startswith("ERROR ")
    assert words in last.text


def test_a_client_that_waits_after_its_header_hears_of_an_unknown_chain(server):
    assert "ledger" in converse(server.mrd_port, config("nope"), HEADER)[-1].text


def test_gadgetrons_noise_connection_gets_a_bare_close_and_its_query_an_answer(server):
    earlier = set(server.spool.iterdir())
    assert talk(server.mrd_port, text(2, "<gadget>NoiseSummaryGadget</gadget>"), CLOSE) == CLOSE
    reply = talk(server.mrd_port, struct.pack("<H3Q4s", 6, 0, 77, 4, b"info"), CLOSE)
    assert struct.unpack_from("<HQQ8s", reply) == (7, 77, len(reply) - 20, b"spinline")
    assert set(server.spool.iterdir()) == earlier


def test_data_sent_after_a_failure_is_still_spooled(server):
    wait_for = newcomer(server.spool)
    with connect(server.mrd_port) as connection:
        connection.sendall(HEADER + parameters(**{"ledger.fault": "raise"}) + DATA)
        assert read_all(connection).endswith(CLOSE)
        connection.sendall(DATA + CLOSE)
        folder, _ = wait_for(state="failed", received_all=True)
    _, readouts = read_recording(folder / "scan.spool")
    assert len(readouts) == 20


def test_a_scan_that_is_cut_off_stays_replayable_with_a_warning(server):
    wait_for = newcomer(server.spool)
    with connect(server.mrd_port) as connection:
        connection.sendall(HEADER + DATA + DATA[:100])
        connection.shutdown(socket.SHUT_WR)
        assert "before the scan's close" in list(decode(read_all(connection)))[-1].text
    folder, _ = wait_for(state="interrupted")

    replayed = list(run_remote(server.zmq_url, read_recording(folder / "scan.spool")))
    assert ledger(replayed) == list(range(10))
    assert any("part of the data" in warning for warning in replayed[-1].warnings)


@pytest.mark.shared
def test_the_standard_phantom_comes_back_to_the_ismrmrd_packages_client(server, tmp_path):
    path = tmp_path / "phantom.h5"
    generate = [tool("ismrmrd_generate_cartesian_shepp_logan"), "-m", "96", "-n", "0.005", "-o"]
    subprocess.run([*generate, path], check=True, capture_output=True)
    with (
        ismrmrd.Dataset(path, mode="r") as file,
        connect(server.mrd_port) as connection,
        connection.makefile("rwb") as stream,
    ):
        with ismrmrd.ProtocolSerializer(stream) as serializer:
            serializer.serialize(ismrmrd.xsd.CreateFromDocument(file.read_xml_header()))
            for number in range(file.number_of_acquisitions()):
                serializer.serialize(file.read_acquisition(number))
        stream.flush()
        replies = list(ismrmrd.ProtocolDeserializer(stream).deserialize())
        phantom, coils = (file.read_array(name, 0) for name in ("phantom", "csm"))
    (image,) = [reply for reply in replies if isinstance(reply, ismrmrd.Image)]
    truth = np.abs(phantom) * np.linalg.norm(coils, axis=0)
    assert np.corrcoef(image.data.ravel(), truth.ravel())[0, 1] > 0.99

    over_zmq = finals(run_remote(server.zmq_url, read_recording(path)))[0]
    shown = physical(Image(None, image.data, dict(image.meta)))
    np.testing.assert_allclose(shown, over_zmq.data, atol=over_zmq.data.max() / 4095)
