"""The simulated MR system as a service that speaks the scanner protocol."""

import logging
import math
import time
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import partial
from threading import Event, Thread
from typing import Any, Self, TypeVar

from mrdio.access import Access
from mrdio.codec import encode_in_batches
from mrdio.errors import InputError
from mrdio.readouts import Readouts
from sequencer.link import sockets, wire
from sequencer.loading import from_table, kind_names
from sequencer.simulation.system import SimulatedSystem

MAX_BLOCKS = 4
IDLE_SECONDS = 30.0  # After which a scan gives way to another sequencer's.
_MAX_NOISE_SCANS = 1024
_POLL_SECONDS, _ALIVE_SECONDS = 0.05, 1.0

_Outcome = TypeVar("_Outcome")
_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Step:
    block: int
    seconds: float
    play: Callable[[], Readouts] | None  # None ends the block.


@dataclass
class _Scan:
    peer: bytes
    system: SimulatedSystem
    steps: deque[_Step] = field(default_factory=deque)
    block: int = -1  # The last one taken.
    clock: float = field(default_factory=time.monotonic)  # When the next step starts.


class SimulatedScanner:
    """Plays one scan at a time, in a thread while its `with` block lasts. `url` is its address.

    With `real_time`, each shot takes as long as on a scanner; with a number, that share of it.
    """

    def __init__(
        self,
        url: str = "tcp://127.0.0.1:0",
        *,
        real_time: float = False,
        access: Access | None = None,
    ) -> None:
        self._parts = ExitStack()
        self._socket, self.url = self._parts.enter_context(sockets.bound(url, access or Access()))
        self._real_time = real_time
        self._scan: _Scan | None = None
        self._stop = Event()
        self._thread = Thread(target=self._serve, name="scanner", daemon=True)
        self._worker = ThreadPoolExecutor(1, "simulation")

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *error: object) -> None:
        self._stop.set()
        self._thread.join()

    def _serve(self) -> None:
        while not self._stop.is_set():
            seconds = min(max(self._until_next_step(), 0), _POLL_SECONDS)
            if self._socket.poll(math.ceil(1000 * seconds)):
                peer, *frames = self._socket.recv_multipart()
                self._guarded(peer, partial(self._answer, peer, frames[0]))
            elif self._scan and self._until_next_step() <= 0:
                self._guarded(self._scan.peer, partial(self._step, self._scan))
        if self._scan:
            self._send(self._scan.peer, "error", message="It was shut down. Start it again.")
        self._worker.shutdown(wait=False)
        self._socket.linger = 500
        self._parts.close()

    def _until_next_step(self) -> float:
        if not (self._scan and self._scan.steps):
            return _POLL_SECONDS
        return self._scan.clock + self._scan.steps[0].seconds - time.monotonic()

    def _guarded(self, peer: bytes, work: Callable[[], None]) -> None:
        """A failure ends that peer's scan, never the service."""
        try:
            work()
        except Exception as error:  # noqa: BLE001 - the peer is told.
            is_expected = isinstance(error, InputError)
            text = str(error) if is_expected else f"{type(error).__name__}: {error}"
            _log.info("Refused: %s", text, exc_info=not is_expected)
            self._send(peer, "error", message=text)
            self._end(peer)

    def _answer(self, peer: bytes, frame: bytes) -> None:
        message = wire.unpack(frame)
        match message["type"]:
            case "hello":
                self._greet(peer, message)
            case "setup":
                self._set_up(peer, message)
            case "noise" | "shots":
                self._queue(peer, message)
            case "finish" | "abort":
                self._end(peer)
                self._send(peer, "ended")
                _log.info("Scan %s.", "finished" if message["type"] == "finish" else "aborted")
            case other:
                raise InputError(
                    f"There is no message {other[:40]!r}. Send hello, setup, noise, shots, finish "
                    "or abort."
                )

    def _greet(self, peer: bytes, message: dict[str, Any]) -> None:
        versions = wire.take(message, "versions", list)
        if message.get("protocol") != wire.NAME or wire.VERSION not in versions:
            raise InputError(f"This is {wire.NAME}, version {wire.VERSION}. Ask for that.")
        self._send(
            peer,
            "capabilities",
            version=wire.VERSION,
            name="spinline's simulated scanner",
            simulated=True,
            unpaced=not self._real_time,
            kinds=kind_names(),
            max_blocks=MAX_BLOCKS,
        )

    def _set_up(self, peer: bytes, message: dict[str, Any]) -> None:
        if (scan := self._scan) and scan.peer != peer:
            if scan.steps or time.monotonic() - scan.clock < IDLE_SECONDS:
                raise InputError(
                    "It is busy with another scan. Try again when that has ended, or has been "
                    f"idle for {IDLE_SECONDS:g} s."
                )
            self._send(scan.peer, "error", message="The idle scan gave way to another.")
        self._scan = None
        protocol = from_table(wire.take(message, "protocol", dict), folder=None)
        system = self._patiently(peer, partial(SimulatedSystem, protocol))
        self._scan = _Scan(peer, system)
        self._send(peer, "ready", header=system.header().xml)
        _log.info("Scan of the kind %s set up.", protocol.kind)

    def _queue(self, peer: bytes, message: dict[str, Any]) -> None:
        if not (scan := self._scan) or scan.peer != peer:
            raise InputError("No scan is set up; it may have been restarted. Start the scan again.")
        block = wire.take(message, "block", int)
        if block <= scan.block or len({step.block for step in scan.steps}) >= MAX_BLOCKS:
            raise InputError(
                f"Block {block} is out of turn. Send rising numbers from 0, and at most "
                f"{MAX_BLOCKS} blocks ahead of their 'done'."
            )
        if not scan.steps:
            scan.clock = time.monotonic()
        scan.block = block
        scan.steps.extend([*self._steps(scan.system, block, message), _Step(block, 0, None)])

    def _steps(self, system: SimulatedSystem, block: int, order: dict[str, Any]) -> Iterator[_Step]:
        if order["type"] == "noise":
            if not 0 < (count := wire.take(order, "count", int)) <= _MAX_NOISE_SCANS:
                raise InputError(f"Ask for 1 to {_MAX_NOISE_SCANS} noise scans, not {count}.")
            yield _Step(block, 0, partial(system.noise_scans, count))
            return
        shots = wire.shots_from_json(wire.take(order, "shots", list))
        for part in shots.blocks() if self._real_time else [shots]:
            seconds = system.protocol.scan_time(part) * self._real_time
            yield _Step(block, seconds, partial(system.play, part))

    def _step(self, scan: _Scan) -> None:
        step = scan.steps.popleft()
        if step.play is None:
            self._send(scan.peer, "done", block=step.block)
        else:
            start = wire.pack("acquisitions", block=step.block)
            for data in encode_in_batches(self._patiently(scan.peer, step.play)):
                self._socket.send_multipart([scan.peer, start, data])
        scan.clock = scan.clock + step.seconds if scan.steps else time.monotonic()

    def _patiently(self, peer: bytes, work: Callable[[], _Outcome]) -> _Outcome:
        """Do work of any length without the sequencer taking the silence for a failure."""
        future = self._worker.submit(work)
        while not wait([future], _ALIVE_SECONDS).done:
            self._send(peer, "alive")
        return future.result()

    def _end(self, peer: bytes) -> None:
        if self._scan and self._scan.peer == peer:
            self._scan = None

    def _send(self, peer: bytes, kind: str, **fields: object) -> None:
        self._socket.send_multipart([peer, wire.pack(kind, **fields)])
