"""A client's end of MRD over TCP."""

import queue
import socket
import threading
from contextlib import suppress

from mrdio.access import Access
from mrdio.address import Address
from mrdio.codec import BATCH_BYTES
from mrdio.errors import InputError
from mrdio.framing import Bytes, Id, Splitter
from mrdio.tls import TlsStream, client_context

_CONNECT_SECONDS = 5.0


def tune(connection: socket.socket) -> None:
    """Send small messages at once, and notice within two minutes a peer that has vanished."""
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    for name, value in (("TCP_KEEPIDLE", 60), ("TCP_KEEPINTVL", 10), ("TCP_KEEPCNT", 6)):
        if hasattr(socket, name):
            connection.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), value)


def hang_up(connection: socket.socket, how: int = socket.SHUT_RDWR) -> None:
    """End a connection, which also wakes any thread that waits on it."""
    with suppress(OSError):
        connection.shutdown(how)


class TcpLink:
    """Whole MRD messages to and from a server. A thread reads while the caller writes."""

    def __init__(self, address: Address, access: Access | None = None) -> None:
        self._address = address
        if access and access.key:
            raise InputError(
                f"--key is for ZeroMQ, and would not protect {address}. Use the server's tcp:// "
                "address, or leave out --key and give --trust its TLS certificate."
            )
        tls = client_context(access.trusted) if access and access.trusted else None
        try:
            self._socket = socket.create_connection((address.host, address.port), _CONNECT_SECONDS)
        except (OSError, UnicodeError) as error:
            raise InputError(
                f"No server answers at {address} ({error}). Start one with `spinline serve`, "
                "and give the mrd:// address that it prints."
            ) from error
        try:
            self._stream = TlsStream(self._socket, tls, address.host) if tls else self._socket
        except OSError as error:
            self._socket.close()
            raise InputError(
                f"TLS with {address} failed ({error}). Check that the server has --tls-cert and "
                "allows this machine, and that --trust is that certificate and names this host."
            ) from error
        self._socket.settimeout(None)
        tune(self._socket)
        self._inbox: queue.SimpleQueue[Bytes | InputError] = queue.SimpleQueue()
        self._thread = threading.Thread(target=self._read, name="spinline-link", daemon=True)
        self._thread.start()

    def send(self, batch: Bytes) -> None:
        """Send a batch. A failure is raised by `receive`, after any last words of the server."""
        try:
            self._stream.sendall(batch)
        except OSError:
            hang_up(self._socket, socket.SHUT_WR)

    def receive(self, *, wait: bool) -> Bytes | None:
        """Return the next batch, or None if there is none yet and `wait` is false."""
        if not wait and self._inbox.empty():
            return None
        batch = self._inbox.get()
        if isinstance(batch, InputError):
            raise batch
        return batch

    def close(self) -> None:
        hang_up(self._socket)
        self._thread.join()
        self._socket.close()

    def _read(self) -> None:
        splitter = Splitter()
        failure = InputError(
            f"The server at {self._address} dropped the connection before the end of the scan. "
            "Check that it is running; what it received can be replayed from its spool."
        )
        try:
            while piece := self._stream.recv(BATCH_BYTES):
                for kind, run in splitter.feed(piece):
                    self._inbox.put(run)
                    if kind is Id.CLOSE:
                        return
        except InputError as error:
            failure = error
        except OSError:
            pass
        self._inbox.put(failure)
        hang_up(self._socket)
