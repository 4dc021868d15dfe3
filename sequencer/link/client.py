"""The sequencer's end of the scanner protocol."""

import math
import time
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from threading import Event
from typing import Any, Self

import zmq

from mrdio.access import Access
from mrdio.codec import decode
from mrdio.errors import InputError
from mrdio.header import Header
from mrdio.messages import Waveform
from mrdio.readouts import Readouts
from mrdio.shot_columns import COUNTERS
from mrdio.standard import Flag
from sequencer.link import sockets, wire
from sequencer.loading import as_table
from sequencer.protocol import Protocol
from sequencer.shots import Shots

_MOST_IN_FLIGHT = 4
_BLOCK_READOUTS, _BLOCK_SECONDS = 512, 2.0
_ABORT_SECONDS = 2.0
_POLL_MS = 100


@dataclass(frozen=True)
class Played:
    """The scanner has finished a block."""

    shots: int  # In the block.
    missing: int  # Readouts that it was asked for but did not send.


@dataclass
class _Block:
    number: int
    shots: int
    awaited: Counter[tuple[int, ...]]  # The indices of its readouts that have not come.


def split_into_blocks(protocol: Protocol, shots: Shots) -> Iterator[Shots]:
    """Yield blocks short enough that a change to the list soon takes effect."""
    by_size = _BLOCK_READOUTS * len(shots) // shots.readouts
    return shots.blocks(max(1, min(by_size, int(1000 * _BLOCK_SECONDS / protocol.shot_time()))))


class ScannerClient:
    """One scan on the scanner at `url`: `set_up`, then `acquire`. One thread uses it at a time.

    The scanner may be silent for `timeout` seconds beyond the time that its block takes to play.
    """

    def __init__(self, url: str, *, timeout: float = 30.0, access: Access | None = None) -> None:
        self.url, self._timeout = url, timeout
        self.capabilities: dict[str, Any] = {}
        self._is_set_up = False
        self._stop = Event()
        self._socket = sockets.connect(url, access or Access())

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        if self._is_set_up:
            self._send("abort", reason="The sequencer stopped.")
        self._socket.close(linger=500 if self._is_set_up else 0)

    def stop(self) -> None:
        """Make `acquire` abort the scan, and end once it has what was played. Thread-safe."""
        self._stop.set()

    def set_up(self, protocol: Protocol) -> Header:
        """Check that the scanner can play `protocol`, prepare it, and return the scan's header."""
        self._send("hello", protocol=wire.NAME, versions=[wire.VERSION])
        self.capabilities = self._expect("capabilities")
        _check_capabilities(self.capabilities, protocol)
        header, arms = protocol.header(), protocol.trajectory()
        read_dir, phase_dir, slice_dir = protocol.geometry.directions().tolist()
        self._is_set_up = True
        self._send(
            "setup",
            version=wire.VERSION,
            protocol=as_table(protocol),
            header=header.xml,
            shot_time_ms=protocol.shot_time(),
            position=protocol.geometry.offset,
            read_dir=read_dir,
            phase_dir=phase_dir,
            slice_dir=slice_dir,
            trajectory=None if arms is None else arms.tolist(),
        )
        ready = self._expect("ready")
        return header if ready.get("header") is None else Header(wire.take(ready, "header", str))

    def acquire(
        self, protocol: Protocol, blocks: Iterable[Shots], *, one_at_a_time: bool = False
    ) -> Iterator[Readouts | Waveform | Played]:
        """Play the noise scans and `blocks`, and yield what comes back as it comes.

        A block is drawn from `blocks` only when there is room for it, so their source may decide
        late. Data is yielded before it is checked against the shots, so that none goes unrecorded.
        With `one_at_a_time`, all earlier data has been yielded when a block is drawn.
        """
        orders, flying = self._send_blocks(protocol, blocks), deque[_Block]()
        room = min(wire.take(self.capabilities, "max_blocks", int), _MOST_IN_FLIGHT)
        room = 1 if one_at_a_time else room
        while not self._stop.is_set():
            while len(flying) < room and (block := next(orders, None)):
                flying.append(block)
            if not flying:
                break
            playing = max(flying[0].shots, 1) * protocol.shot_time() / 1000
            if reply := self._receive(self._timeout + playing, self._stop.is_set):
                yield from self._take_in(*reply, flying)
        yield from self._end(flying)

    def _send_blocks(self, protocol: Protocol, blocks: Iterable[Shots]) -> Iterator[_Block]:
        if protocol.noise_scans:
            self._send("noise", block=0, count=protocol.noise_scans)
            yield _Block(0, 0, Counter())
        for number, shots in enumerate(blocks, start=1):
            self._send("shots", block=number, shots=wire.shots_to_json(shots))
            yield _Block(number, len(shots), Counter(map(tuple, shots.table[:, 1:].tolist())))

    def _take_in(
        self, message: dict[str, Any], data: bytes, flying: deque[_Block]
    ) -> Iterator[Readouts | Waveform | Played]:
        if message["type"] == "ended":
            raise InputError(f"The scanner at {self.url} ended the scan early. See its log.")
        if message["type"] not in ("acquisitions", "done"):
            return
        arrived = [part for part in decode(data) if isinstance(part, Readouts | Waveform)]
        yield from arrived
        number = wire.take(message, "block", int)
        if not flying or number != flying[0].number:
            raise InputError(
                f"The scanner at {self.url} answered for block {number} out of turn. "
                "Have its program finish each block, with 'done', before the next."
            )
        for part in arrived:
            if isinstance(part, Readouts):
                _tick_off(part, flying[0])
        if message["type"] == "done":
            block = flying.popleft()
            yield Played(block.shots, block.awaited.total())

    def _end(self, flying: deque[_Block]) -> Iterator[Readouts | Waveform | Played]:
        if self._stop.is_set():
            self._send("abort", reason="The user stopped the scan.")
        else:
            self._send("finish")
        self._is_set_up = False
        deadline = time.monotonic() + _ABORT_SECONDS
        with suppress(InputError):  # The scan is over: a scanner that says no more costs nothing.
            while reply := self._receive(math.inf, lambda: time.monotonic() > deadline):
                yield from self._take_in(*reply, flying)

    def _send(self, kind: str, **fields: object) -> None:
        with suppress(zmq.Again):  # A scanner that has gone is reported when it does not answer.
            self._socket.send(wire.pack(kind, **fields), zmq.NOBLOCK)

    def _expect(self, kind: str) -> dict[str, Any]:
        while True:
            reply = self._receive(self._timeout, lambda: False)
            if reply and reply[0]["type"] == kind:
                return reply[0]

    def _receive(
        self, seconds: float, give_up: Callable[[], bool]
    ) -> tuple[dict[str, Any], bytes] | None:
        deadline = time.monotonic() + seconds
        while not give_up():
            if self._socket.poll(_POLL_MS):
                return self._read()
            if time.monotonic() > deadline:
                raise InputError(
                    f"The scanner at {self.url} has not answered for {seconds:.3g} s. Check the "
                    "address and that its program is running, or raise --timeout."
                )
        return None

    def _read(self) -> tuple[dict[str, Any], bytes]:
        first, *rest = self._socket.recv_multipart()
        message = wire.unpack(first)
        if message["type"] == "error":
            self._is_set_up = False
            text = "".join(c if c.isprintable() else " " for c in str(message.get("message")))
            raise InputError(f"The scanner at {self.url} reports: {text[:2000]}")
        return message, b"".join(rest)


def _check_capabilities(capabilities: dict[str, Any], protocol: Protocol) -> None:
    if (version := wire.take(capabilities, "version", int)) != wire.VERSION:
        raise InputError(
            f"The scanner speaks version {version} of the scanner protocol, and this spinline "
            f"version {wire.VERSION}. Upgrade the older of the two."
        )
    if wire.take(capabilities, "max_blocks", int) < 1:
        raise InputError("The scanner has room for no block. Have it send max_blocks of 1 or more.")
    if protocol.kind not in (kinds := wire.take(capabilities, "kinds", list)):
        raise InputError(
            f"The scanner cannot play a protocol of the kind '{protocol.kind}'. "
            f"Choose one of {str(kinds)[:200]}."
        )
    for name in ("max_gradient", "max_slew"):
        limit, assumed = capabilities.get(name), getattr(protocol.hardware, name)
        if isinstance(limit, int | float) and assumed > limit:
            raise InputError(
                f"The protocol has hardware.{name} = {assumed:g}, but the scanner's limit is "
                f"{limit:g}. Lower it in the protocol."
            )


def _tick_off(readouts: Readouts, block: _Block) -> None:
    """A readout under the wrong counters would give a plausible, wrong map."""
    imaging = readouts[~readouts.flagged(Flag.NOISE | Flag.NOT_IMAGE_DATA | Flag.CALIBRATION)]
    columns = (imaging.counter(counter).tolist() for counter in COUNTERS.values())
    for indices in zip(*columns, strict=True):
        if not block.awaited[indices]:
            found = ", ".join(map("{} = {}".format, COUNTERS.values(), indices))
            raise InputError(
                f"The scanner sent a readout that block {block.number} did not ask for: {found}. "
                "Have its program copy each shot's indices into those counters, and flag noise."
            )
        block.awaited[indices] -= 1
