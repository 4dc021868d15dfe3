import json
import socket
import subprocess
import threading
import time
from contextlib import suppress
from pathlib import Path

import numpy as np

from gadgets.images import is_preview
from mrdio.codec import decode
from mrdio.header import Header
from mrdio.messages import Image
from mrdio.readouts import Readouts
from mrdio.tcp_link import hang_up

CHAINS = Path(__file__).with_name("chains")
_SPACE = {"matrixSize": {"x": 5, "y": 2, "z": 1}, "fieldOfView_mm": {"x": 50, "y": 20, "z": 5}}


def header(**user):
    return Header.build({"encoding": {"encodedSpace": _SPACE}}, {"chain": "ledger", **user})


def numbered(start, stop, samples=8):
    """Readouts whose samples are their own numbers."""
    return Readouts.build(np.arange(start, stop)[:, None, None] * np.ones((1, 2, samples)))


def finals(messages):
    return [each for each in messages if isinstance(each, Image) and not is_preview(each)]


def ledger(messages):
    return [value for image in finals(messages) for value in image.data.ravel().tolist()]


def connect(port):
    return socket.create_connection(("127.0.0.1", port), timeout=60)


def read_all(connection):
    return b"".join(iter(lambda: connection.recv(1 << 16), b""))


def talk(port, *parts):
    """Write everything, then read everything, as the plainest client does."""
    with connect(port) as connection:
        connection.sendall(b"".join(parts))
        return read_all(connection)


def converse(port, *parts):
    reply = talk(port, *parts)
    assert reply.endswith(b"\4\0")
    return list(decode(reply))


def eventually(look, seconds=60):
    """Return the first true value of `look()`."""
    deadline = time.monotonic() + seconds
    while not (seen := look()):
        assert time.monotonic() < deadline
        time.sleep(0.02)
    return seen


def newcomer(spool):
    """Return a function that waits for the next scan's status to hold some values."""
    earlier = set(spool.iterdir())

    def matching(wanted):
        for path in spool.glob("*/scan.json"):
            status = json.loads(path.read_bytes())
            if path.parent not in earlier and wanted.items() <= status.items():
                return path.parent, status
        return None

    return lambda **wanted: eventually(lambda: matching(wanted))


def relay(listener, port, budgets):
    """Carry one connection for each budget, and cut it after that many bytes in one direction."""

    def carry(source, sink, budget):
        with suppress(OSError):
            while budget and (piece := source.recv(min(budget, 1 << 16))):
                sink.sendall(piece)
                budget -= len(piece)
        hang_up(source)
        hang_up(sink)

    for up, down in budgets:
        with listener.accept()[0] as near, connect(port) as far:
            back = threading.Thread(target=carry, args=(far, near, down))
            back.start()
            carry(near, far, up)
            back.join()


def children(process):
    listing = subprocess.run(["ps", "-A", "-o", "ppid=,pid="], capture_output=True, text=True)
    pairs = [map(int, line.split()) for line in listing.stdout.splitlines()]
    return [pid for parent, pid in pairs if parent == process.pid]
