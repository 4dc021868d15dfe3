"""The server's end of the ZeroMQ transport: one thread and one ROUTER for all sessions."""

import logging
import threading
import time
from contextlib import ExitStack, suppress
from functools import partial

import zmq

from gadgets.server.binding import cannot_listen
from gadgets.server.replies import Replies
from gadgets.server.scan import Scan, cannot_spool
from gadgets.server.scans import Scans
from mrdio.access import Keys, guarding
from mrdio.address import Address
from mrdio.channel import WINDOW, Channel, Kind, Packet
from mrdio.errors import InputError
from mrdio.framing import Bytes
from mrdio.zmq_link import make_socket, try_receive, try_send

MAX_SESSIONS = 256
SILENCE_SECONDS = 60.0  # Then a scan gives up its worker; its client can still resume it.
_BACKLOG_BYTES = 16 << 20

_log = logging.getLogger(__name__)


class ZmqService:
    def __init__(self, address: Address, keys: Keys | None, scans: Scans) -> None:
        self._scans = scans
        self._parts = ExitStack()
        self._router = make_socket(self._parts.enter_context(zmq.Context()), zmq.ROUTER, address)
        self._parts.enter_context(guarding(self._router, keys))
        try:
            self._router.bind(str(address))
        except zmq.ZMQError as error:
            self._parts.close()
            raise cannot_listen(address, error) from error
        self.url = self._router.getsockopt_string(zmq.LAST_ENDPOINT)
        self._sessions: dict[bytes, _Session] = {}
        self._is_closing = False
        self._thread = threading.Thread(target=self._run, name="spinline-zmq", daemon=True)
        self._thread.start()

    def close(self) -> None:
        """Leave without a word, so that clients wait and resume with the next server."""
        self._is_closing = True
        self._thread.join()
        for session in self._sessions.values():
            session.release()
        self._parts.close()

    def _run(self) -> None:
        while not self._is_closing:
            self._router.poll(2 if self._sessions else 100)
            for _ in range(WINDOW // 4):
                if not (frames := try_receive(self._router)):
                    break
                self._take(bytes(frames[0]), frames[1:])
            now = time.monotonic()
            for key, session in list(self._sessions.items()):
                session.answer(self._router, now)
                if now - session.heard > SILENCE_SECONDS:
                    self._sessions.pop(key).abandon()

    def _take(self, route: bytes, frames: list[memoryview]) -> None:
        key = bytes(16)
        try:
            packet = Packet.parse(frames)
            key = packet.session
            if packet.kind is Kind.END:
                if key in self._sessions:
                    self._sessions.pop(key).end("cancelled", "The client left before the end.")
                return
            if key not in self._sessions:
                if len(self._sessions) >= MAX_SESSIONS:
                    raise InputError(f"The server has {MAX_SESSIONS} clients. Try again later.")
                with suppress(BlockingIOError):  # A former holder is letting go: wait for it.
                    self._sessions[key] = _Session(key, self._scans)
            if key in self._sessions:
                self._sessions[key].take(route, packet)
        except InputError as error:
            try_send(self._router, [route], Packet(Kind.END, key, body=str(error).encode()))


class _Session:
    def __init__(self, key: bytes, scans: Scans) -> None:
        self._key, self._scans = key, scans
        self._scan: Scan | None = None
        self._replies: Replies | None = None
        self._route, self._refusal = b"", ""
        self.heard = time.monotonic()
        folder = scans.find(key)
        received = self._attach(scans.open(key, "zmq", folder)).batches if folder else 0
        self._channel = Channel(key, received)

    def take(self, route: bytes, packet: Packet) -> None:
        self._route, self.heard = route, time.monotonic()
        if not self._refusal:
            try:
                self._channel.accept(packet, self._store)
            except InputError as error:
                self.end("failed", str(error))
        if self._refusal:
            raise InputError(self._refusal)

    def answer(self, router: zmq.Socket, now: float) -> None:
        channel = self._channel
        try:
            while self._replies and channel.held_bytes < _BACKLOG_BYTES:
                if (batch := self._replies.next()) is None:
                    break
                channel.put(batch)
        except Exception as error:  # noqa: BLE001 - One scan must not stop the others.
            _log.exception("A reply failed")
            self.end("failed", f"The server could not reply: {error}. Replay the scan's spool.")
        if not self._refusal:
            is_syncing = bool(
                self._scan and self._scan.is_received and not self._scan.syncer.is_done
            )
            channel.flush(partial(try_send, router, [self._route]), now, unsafe=int(is_syncing))

    def abandon(self) -> None:
        """Forget a silent client. A scan that has arrived whole is still reconstructed."""
        if self._scan and not self._scan.is_received:
            self._scan.stop("interrupted", "The client fell silent before the end of the scan.")
        self.release()

    def end(self, state: str, reason: str) -> None:
        self._refusal = reason
        if self._scan:
            self._scan.stop(state, reason)
        self.release()

    def release(self) -> None:
        if self._replies:
            self._replies.close()
            self._replies = None

    def _store(self, batch: Bytes) -> None:
        (self._scan or self._attach(self._scans.open(self._key, "zmq"))).append(batch)

    def _attach(self, scan: Scan) -> Scan:
        self._scan = scan
        try:
            self._replies = Replies(scan)
        except OSError as error:
            scan.stop("failed", str(cannot_spool(error)))
            raise cannot_spool(error) from error
        return scan
