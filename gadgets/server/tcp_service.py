"""The server's end of MRD over TCP: each connection has a thread to read and one to write."""

import logging
import secrets
import select
import socket
import ssl
import threading
import time
from contextlib import closing, suppress
from importlib.metadata import version

from gadgets.server.binding import Gate, cannot_listen
from gadgets.server.events import Failure, farewell
from gadgets.server.replies import Replies
from gadgets.server.scan import Scan
from gadgets.server.scans import STOPPED, Scans
from mrdio.codec import BATCH_BYTES, CLOSE, answer_query
from mrdio.errors import InputError
from mrdio.framing import Id, Splitter
from mrdio.tcp_link import hang_up, tune
from mrdio.tls import HANDSHAKE_BYTE, TlsStream

MAX_CONNECTIONS = 128
IDLE_SECONDS = 3600.0
_HANDSHAKE_SECONDS = _DRAIN_SECONDS = 30.0
_PARTING_SECONDS = 2.0
_POLL_SECONDS = 0.002
_CUT_OFF = (
    "The connection ended before the scan's close message. "
    "What arrived can be replayed from the server's spool."
)

_log = logging.getLogger(__name__)


class TcpService:
    def __init__(self, gate: Gate, scans: Scans) -> None:
        self._gate, self._scans, address = gate, scans, gate.address
        family = socket.AF_INET6 if address.is_ipv6 else socket.AF_INET
        try:
            self._listener = socket.create_server((address.host, address.port), family=family)
        except (OSError, OverflowError) as error:
            raise cannot_listen(address, error) from error
        self._listener.setblocking(False)
        self.port: int = self._listener.getsockname()[1]
        self._connections: list[_Connection] = []
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._accept, name="spinline-tcp", daemon=True)
        self._thread.start()

    def close(self) -> None:
        """Tell each client that the server stops, as far as it listens."""
        self._closing.set()
        self._thread.join()
        self._listener.close()
        for connection in self._connections:
            connection.interrupt()
        deadline = time.monotonic() + _PARTING_SECONDS
        for connection in self._connections:
            connection.end(deadline)

    def _accept(self) -> None:
        while not self._closing.is_set():
            self._connections = [each for each in self._connections if each.is_open]
            if len(self._connections) >= MAX_CONNECTIONS:  # Newcomers wait in the backlog.
                self._closing.wait(0.1)
            elif select.select([self._listener], [], [], 0.1)[0]:
                try:
                    self._admit(*self._listener.accept())
                except OSError:
                    self._closing.wait(0.1)

    def _admit(self, connection: socket.socket, peer: tuple) -> None:
        if self._gate.admits(peer[0]):
            self._connections.append(_Connection(connection, self._scans, self._gate.tls))
            return
        _log.warning("Refused %s, which is not among the addresses of --allow", peer[0])
        refusal = f"The server takes no scans from {peer[0]}. Start it with --allow {peer[0]}."
        with connection, suppress(OSError):  # At once, so that strangers hold no connection.
            connection.sendall(farewell(Failure(refusal)))


class _Connection:
    def __init__(self, connection: socket.socket, scans: Scans, tls: ssl.SSLContext | None) -> None:
        self._socket, self._scans, self._tls = connection, scans, tls
        self._stream: socket.socket | TlsStream = connection
        connection.settimeout(IDLE_SECONDS)
        tune(connection)
        self._config = b""
        self._scan: Scan | None = None
        self._is_interrupted = False
        self._writer = threading.Thread(target=self._write, name="spinline-reply", daemon=True)
        self._reader = threading.Thread(target=self._serve, name="spinline-mrd", daemon=True)
        self._reader.start()

    @property
    def is_open(self) -> bool:
        return self._reader.is_alive()

    def interrupt(self) -> None:
        self._is_interrupted = True
        hang_up(self._socket, socket.SHUT_RD)
        if self._scan and self._scan.is_received:
            self._scan.stop("interrupted", STOPPED)

    def end(self, deadline: float) -> None:
        self._reader.join(max(0.0, deadline - time.monotonic()))
        hang_up(self._socket)
        if self._scan:
            self._scan.stop("interrupted", STOPPED)
        self._reader.join()

    def _serve(self) -> None:
        with self._socket:
            try:
                if self._tls:
                    self._shake_hands(self._tls)
                self._read()
            except InputError as error:
                self._refuse("failed", str(error))
            except OSError:
                self._refuse("interrupted", STOPPED if self._is_interrupted else _CUT_OFF)
            if self._scan and self._scan.is_received:
                self._writer.join()
            self._drain()
            if self._scan:
                self._writer.join()

    def _shake_hands(self, tls: ssl.SSLContext) -> None:
        self._socket.settimeout(_HANDSHAKE_SECONDS)
        if self._socket.recv(1, socket.MSG_PEEK) != HANDSHAKE_BYTE:
            raise InputError(
                "The server takes MRD over TLS only. Turn TLS on in the client; for spinline, "
                "give --trust the server's certificate."
            )
        self._stream = TlsStream(self._socket, tls)
        self._socket.settimeout(IDLE_SECONDS)

    def _read(self) -> None:
        """Spool what the client sends, up to its close."""
        splitter = Splitter()
        while not self._is_interrupted and (piece := self._stream.recv(BATCH_BYTES)):
            for kind, run in splitter.feed(piece):
                if self._scan:
                    self._scan.append(run)
                else:
                    self._open(kind, run)
                if kind is Id.CLOSE:
                    return
        raise ConnectionError

    def _open(self, kind: Id, run: memoryview) -> None:
        """Gadgetron's client also connects only to ask questions, and those leave no scan."""
        if kind in (Id.CONFIG, Id.CONFIG_TEXT):
            self._config = bytes(run)
        elif kind is Id.QUERY:
            self._stream.sendall(answer_query(run, f"spinline {version('spinline')}"))
        elif kind is Id.CLOSE:  # Its noise query can read nothing but a close.
            self._say_last(CLOSE)
        else:
            self._scan = self._scans.open(secrets.token_bytes(16), "mrd")
            self._writer.start()
            self._scan.append(self._config + run)

    def _refuse(self, state: str, reason: str) -> None:
        if self._scan:
            self._scan.stop(state, reason)
        else:
            self._say_last(farewell(Failure(reason)))

    def _write(self) -> None:
        assert self._scan
        with suppress(OSError), closing(Replies(self._scan)) as replies:
            while not replies.is_finished:
                if (batch := replies.next()) is None:
                    time.sleep(_POLL_SECONDS)
                else:
                    self._stream.sendall(batch)
        hang_up(self._socket, socket.SHUT_WR)

    def _say_last(self, words: bytes) -> None:
        with suppress(OSError):
            self._stream.sendall(words)
        hang_up(self._socket, socket.SHUT_WR)

    def _drain(self) -> None:
        """A client that is still writing would meet a reset, and never read why."""
        deadline = time.monotonic() + _DRAIN_SECONDS
        with suppress(OSError):
            self._socket.settimeout(_DRAIN_SECONDS)
            while self._socket.recv(BATCH_BYTES) and time.monotonic() < deadline:
                pass
