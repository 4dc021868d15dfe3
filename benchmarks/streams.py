"""Reading a recording and streaming into the server, each beside its peers in the same run."""

import tempfile
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import closing
from pathlib import Path

import h5py
import numpy as np
import zmq

from gadgets.server import Server
from mrdio.address import Address
from mrdio.codec import CLOSE, encode, encode_in_batches
from mrdio.header import Header
from mrdio.readouts import Readouts
from mrdio.recording import RecordingWriter, read_recording
from mrdio.standard import ismrmrd
from mrdio.zmq_link import ZmqLink

HEADER = Header.build({"encoding": {"encodedSpace": {"matrixSize": {"x": 256, "y": 256}}}})
LOOPED = 200  # Readouts given to the slow loop; its time is scaled up.


def best(work: Callable[[], object], clock: Callable[[], float] = time.process_time) -> float:
    def once() -> float:
        started = clock()
        work()
        return clock() - started

    return min(once() for _ in range(5))


def reading(folder: Path, count: int, coils: int, samples: int) -> None:
    path = folder / "scan.h5"
    with RecordingWriter(path) as writer:
        writer.write(HEADER)
        writer.write(Readouts.build(np.ones((count, coils, samples), np.complex64)))

    def bulk() -> None:
        with h5py.File(path) as file:
            file["dataset/data"][:]

    def loop() -> None:
        with ismrmrd.Dataset(path, mode="r") as file:
            deque(map(file.read_acquisition, range(LOOPED)), maxlen=0)

    ours = best(lambda: deque(read_recording(path), maxlen=0))
    print(
        f"Reading {count} x {coils} x {samples}: {best(bulk) / ours:.2f} of bulk h5py's rate, "
        f"{best(loop) * count / LOOPED / ours:.0f} times ismrmrd's loop"
    )


def streaming(folder: Path) -> None:
    readouts = Readouts.build(np.ones((2000, 32, 256), np.complex64))
    batches = list(encode_in_batches(readouts))

    def bare() -> None:
        # Its files are kept, as spools are: writing over freed pages would be quicker.
        with zmq.Context() as context, (folder / str(time.time_ns())).open("wb") as file:
            push, pull = context.socket(zmq.PUSH), context.socket(zmq.PULL)
            push.connect(f"tcp://127.0.0.1:{pull.bind_to_random_port('tcp://127.0.0.1')}")
            sender = threading.Thread(target=lambda: [push.send(b, copy=False) for b in batches])
            sender.start()
            for _ in batches:
                file.write(pull.recv(copy=False))
            sender.join()
            context.destroy()

    def ours() -> None:
        # No such chain, so that only transport and spool are timed. Closing awaits the last ack.
        with closing(ZmqLink(Address.parse(server.zmq_url))) as link:
            for batch in [encode(HEADER.replacing(no_chain)), *batches, CLOSE]:
                link.send(batch)

    no_chain = {"userParameters/userParameterString": {"name": "chain", "value": "none"}}
    with Server(spool=folder / "spool") as server:
        server.wait_until_warm()
        seconds = best(ours, time.perf_counter)
    print(
        f"Streaming into the spool: {readouts.data.nbytes / seconds / 1e6:.0f} MB/s, "
        f"{best(bare, time.perf_counter) / seconds:.2f} of a bare pyzmq loop's rate"
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        reading(Path(scratch), 20000, 4, 64)
        reading(Path(scratch), 2000, 32, 256)
        streaming(Path(scratch))
