import random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from mrdio.address import Address
from mrdio.channel import WINDOW, Channel, Kind, Packet
from mrdio.errors import InputError

SESSION = bytes(range(16))
BATCHES = [b"%d" % number for number in range(150)]


def exchange(sender, receiver, store, now, *, lose=lambda: False, unread=0):
    def send(packet):
        if not lose():
            receiver.accept(Packet.parse(packet.frames()), store)
        return True

    sender.flush(send, now, unread)


def loaded(received=0):
    channel = Channel(SESSION, received)
    for batch in BATCHES:
        channel.put(batch)
    return channel


@given(st.integers(0, 1000), st.floats(0, 0.3))
def test_each_batch_arrives_once_and_in_order_despite_losses_and_restarts(seed, loss):
    rng = random.Random(seed)
    client, server, spooled, replies = loaded(), loaded(), [], []
    for tick in range(400):
        exchange(client, server, spooled.append, tick, lose=lambda: rng.random() < loss)
        exchange(server, client, replies.append, tick, lose=lambda: rng.random() < loss)
        if rng.random() < 0.05:
            server = loaded(len(spooled))
    assert spooled == replies == BATCHES
    assert client.held_bytes == 0


def test_a_reader_that_does_not_read_stops_the_sender_at_the_window():
    sender, reader, inbox = loaded(), Channel(SESSION), []
    for tick in range(5):
        exchange(reader, sender, None, tick, unread=len(inbox))
        exchange(sender, reader, inbox.append, tick)
    assert len(inbox) == WINDOW


def test_a_batch_that_cannot_be_stored_is_not_acknowledged():
    def full(_):
        raise InputError("full")

    channel = Channel(SESSION)
    with pytest.raises(InputError):
        channel.accept(Packet(Kind.BATCH, SESSION, sent=1), full)
    assert channel.received == 0


def test_the_released_layout_of_a_packet_holds_and_another_version_is_refused():
    counts = b"".join(number.to_bytes(8, "little") for number in (3, 2, 66))
    head = b"SPLN\1\0\1\0" + SESSION + counts
    assert Packet(Kind.BATCH, SESSION, 3, 2, 66, b"\4\0").frames() == [head, b"\4\0"]
    with pytest.raises(InputError, match="version 1"):
        Packet.parse([b"SPLN\2" + head[5:], b""])


def test_addresses_have_default_ports_and_refuse_other_forms():
    assert str(Address.parse("MRD://localhost")) == "mrd://localhost:9002"
    assert Address.parse("tcp://[::1]:*") == Address("tcp", "::1", 0)
    for url in ("localhost:9002", "http://localhost", "tcp://localhost:70000"):
        with pytest.raises(InputError, match="tcp://HOST:PORT"):
            Address.parse(url)
