"""Our parsers as functions of bytes. Each may refuse with `InputError`, and with nothing else."""

import tempfile
from contextlib import suppress
from pathlib import Path

import numpy as np

from gadgets.builtin.prepare import Prepare
from gadgets.chain import load_chain
from gadgets.server.request import Request
from mrdio.channel import Channel, Packet
from mrdio.codec import decode, decode_header, encode
from mrdio.errors import InputError
from mrdio.messages import Config, ConfigText, Text
from mrdio.readouts import Readouts
from mrdio.text.tables import read_table


def wire(data):
    with suppress(InputError):
        channel = Channel(bytes(16))
        channel.put(b"batch")
        channel.accept(Packet.parse([data[:48], data[48:]]), len)
        channel.flush(bool, 0.0)
    request = Request()
    with suppress(InputError):
        for message in decode(data):
            encode(message)
            if isinstance(message, Config | ConfigText | Text):
                request.take(message)


def header(data):
    with suppress(InputError):
        parsed = decode_header(data)
        encode(parsed)
        parsed.user_numbers("tau1")
        list(Prepare()(iter([parsed, Readouts.build(np.ones((1, 1, 4)))])))
        if "." in "".join(dict(parsed.user_parameters())):
            load_chain("cartesian", header=parsed)


def table(data):
    with tempfile.NamedTemporaryFile(buffering=0) as file:
        file.write(data)
        for options in ({}, {"one_column": True}, {"decimal": "comma"}):
            with suppress(InputError):
                found = read_table(Path(file.name), **options)
                assert found.values.shape == (len(found.lines), len(found.names))
