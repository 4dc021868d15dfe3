"""TLS for MRD over TCP."""

import socket
import ssl
import threading
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from mrdio.errors import InputError
from mrdio.framing import Bytes

HANDSHAKE_BYTE = b"\x16"  # How TLS opens. No MRD message id starts so.
_PIECE_BYTES = 1 << 18


def server_context(certificate: Path, key: Path | None) -> ssl.SSLContext:
    """With no `key`, the certificate's file holds it too."""
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    try:
        context.load_cert_chain(certificate, key, password="")  # Else OpenSSL would prompt.
    except OSError as error:
        raise InputError(
            f"{certificate} and {key or 'the key in it'} cannot be used for TLS ({error}). Give "
            "--tls-cert a PEM certificate, and --tls-key its key, with no passphrase."
        ) from error
    return context


def client_context(certificates: Sequence[Path]) -> ssl.SSLContext:
    """Believe only servers whose certificate is, or is signed by, one of `certificates`."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN
    for path in certificates:
        try:
            context.load_verify_locations(path)
        except OSError as error:
            raise InputError(
                f"{path} is not a PEM certificate ({error}). For mrd://, give --trust the server's "
                "TLS certificate; keys from `spinline keygen` are for tcp://."
            ) from error
    return context


class TlsStream:
    """One thread may read while another writes, which an `ssl.SSLSocket` does not allow.

    It shakes hands at once: as a client of `host`, or else as the server.
    """

    def __init__(
        self, connection: socket.socket, context: ssl.SSLContext, host: str | None = None
    ) -> None:
        self._socket = connection
        self._arrived, self._leaving = ssl.MemoryBIO(), ssl.MemoryBIO()
        self._tls = context.wrap_bio(self._arrived, self._leaving, host is None, host)
        self._lock = threading.Lock()  # Never held while waiting for the network.
        while not self._shake_hands():
            if not (piece := connection.recv(_PIECE_BYTES)):
                raise ConnectionError("the other end left during the TLS handshake")
            self._arrived.write(piece)

    def recv(self, size: int) -> bytes:
        """Return about `size` bytes at most, or none once the other end has left."""
        piece = b""
        while True:
            plain = bytearray()
            with self._lock, suppress(ssl.SSLWantReadError):
                self._arrived.write(piece)
                while part := self._tls.read(size):
                    plain += part
                return bytes(plain)
            if plain or not (piece := self._socket.recv(size)):
                return bytes(plain)

    def sendall(self, data: Bytes) -> None:
        for start in range(0, len(data), _PIECE_BYTES):
            with self._lock:
                self._tls.write(memoryview(data)[start : start + _PIECE_BYTES])
                sealed = self._leaving.read()
            self._socket.sendall(sealed)

    def _shake_hands(self) -> bool:
        try:
            self._tls.do_handshake()
        except ssl.SSLWantReadError:
            return False
        finally:
            with suppress(OSError):
                self._socket.sendall(self._leaving.read())
        return True
