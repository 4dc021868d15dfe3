"""A client's end of the ZeroMQ transport. It resumes by itself after a break."""

import secrets
import socket
import threading
import time
from collections import deque
from collections.abc import Sequence
from contextlib import suppress
from functools import partial

import zmq

from mrdio.access import Access, secured
from mrdio.address import Address
from mrdio.channel import MAX_BATCH_BYTES, WINDOW, Channel, Kind, Packet
from mrdio.errors import InputError
from mrdio.framing import Bytes

CONNECT_SECONDS = 5.0
RESUME_SECONDS = 120.0
_REDIAL_SECONDS = 10.0  # A link that dies without a word looks alive to ZeroMQ.
_SETTLE_SECONDS = 3.0
_BACKLOG_BYTES = 64 << 20


def make_socket(context: zmq.Context, kind: int, address: Address) -> zmq.Socket:
    """Return a ROUTER or DEALER, not yet bound or connected, with the transport's options."""
    made = context.socket(kind)
    made.linger, made.ipv6, made.maxmsgsize = 0, address.is_ipv6, MAX_BATCH_BYTES
    # The marks count messages for each peer, and ZeroMQ may take well under that many. Credit
    # bounds the bytes, and a packet that finds no room is offered again.
    made.sndhwm = made.rcvhwm = 4 * WINDOW
    if kind == zmq.ROUTER:
        made.router_mandatory = True  # Else it drops, in silence, what it cannot send.
    else:
        made.immediate = True  # Else heartbeats pile up while there is no server.
    return made


def try_send(carrier: zmq.Socket, route: Sequence[Bytes], packet: Packet) -> bool:
    """Send without waiting, and return whether ZeroMQ took the packet."""
    try:
        carrier.send_multipart([*route, *packet.frames()], zmq.DONTWAIT, copy=False)
    except zmq.ZMQError as error:
        if error.errno not in (zmq.EAGAIN, zmq.EHOSTUNREACH):
            raise
        return False
    return True


def try_receive(carrier: zmq.Socket) -> list[memoryview] | None:
    """Return the frames of the next message, if one is there."""
    try:
        return [frame.buffer for frame in carrier.recv_multipart(zmq.DONTWAIT, copy=False)]
    except zmq.Again:
        return None


class ZmqLink:
    """Batches of whole MRD messages to and from a server, each once and in order.

    A thread owns the socket, so heartbeats go on while the caller is busy.
    """

    def __init__(self, address: Address, access: Access | None = None) -> None:
        self._address, self._keys = secured(address, access or Access(), listening=False)
        self._channel = Channel(secrets.token_bytes(16))
        self._inbox: deque[Bytes] = deque()
        self._changed = threading.Condition()
        self._failure: Exception | None = None
        self._has_answered = self._is_behind = self._is_closing = False
        self._heard = time.monotonic()
        self._bell, self._ear = socket.socketpair()
        self._bell.setblocking(False)
        self._thread = threading.Thread(target=self._run, name="spinline-link", daemon=True)
        self._thread.start()
        try:
            with self._changed:
                self._changed.wait_for(lambda: self._has_answered or self._failure)
            if self._failure:
                raise self._failure
        except BaseException:
            self.close()
            raise

    def send(self, batch: Bytes) -> None:
        """Queue a batch; waits while the backlog is full. A failure is raised by `receive`."""
        with self._changed:
            channel = self._channel
            self._changed.wait_for(lambda: channel.held_bytes < _BACKLOG_BYTES or self._failure)
            if not self._failure:
                channel.put(batch)
        self._wake()

    def receive(self, *, wait: bool) -> Bytes | None:
        """Return the next batch, or None if there is none yet and `wait` is false."""
        with self._changed:
            self._changed.wait_for(lambda: self._inbox or self._failure or not wait)
            if self._inbox:
                self._wake()
                return self._inbox.popleft()
            if self._failure:
                raise self._failure
        return None

    def close(self) -> None:
        """Leave, after a moment for the backlog to reach the spool."""
        try:
            with self._changed:
                self._changed.wait_for(lambda: not self._channel or self._failure, _SETTLE_SECONDS)
        finally:
            self._is_closing = True
            self._wake()
            self._thread.join()
            self._bell.close()
            self._ear.close()

    def _wake(self) -> None:
        with suppress(BlockingIOError):
            self._bell.send(b".")

    def _run(self) -> None:
        try:
            with zmq.Context() as context:
                patience = _REDIAL_SECONDS
                while not self._is_closing:
                    with make_socket(context, zmq.DEALER, self._address) as dealer:
                        if self._keys:
                            self._keys.dial_with(dealer)
                        dealer.connect(str(self._address))
                        self._converse(dealer, patience)
                    patience = min(2 * patience, RESUME_SECONDS / 3)  # One batch may be slow.
        except Exception as error:  # noqa: BLE001 - Raised again in the caller's thread.
            if isinstance(error, zmq.ZMQError):
                error = InputError(f"The link to {self._address} failed: {error}. Check the URL.")
            with self._changed:
                self._failure = error
                self._changed.notify_all()

    def _converse(self, dealer: zmq.Socket, patience: float) -> None:
        """Exchange packets until the link is closed, or is silent for `patience` seconds."""
        poller, dialled = zmq.Poller(), time.monotonic()
        poller.register(dealer, zmq.POLLIN)
        poller.register(self._ear.fileno(), zmq.POLLIN)
        send = partial(try_send, dealer, ())
        while not self._is_closing:
            with self._changed:
                while frames := try_receive(dealer):
                    self._take(Packet.parse(frames))
                now = time.monotonic()
                self._channel.flush(send, now, len(self._inbox))
                self._changed.notify_all()
            self._check(now - self._heard)
            if now - max(self._heard, dialled) > patience:
                return
            if self._ear.fileno() in dict(poller.poll(100 if self._has_answered else 5)):
                self._ear.recv(4096)
        if send(Packet(Kind.END, self._channel.session)):
            dealer.linger = 1000

    def _take(self, packet: Packet) -> None:
        if packet.kind is Kind.END:
            raise InputError(bytes(packet.body).decode(errors="replace") or "The server left.")
        self._is_behind = packet.received < self._channel.acknowledged
        if not self._is_behind:
            self._channel.accept(packet, self._inbox.append)
            self._has_answered, self._heard = True, time.monotonic()

    def _check(self, silence: float) -> None:
        if not self._has_answered and silence > CONNECT_SECONDS:
            raise InputError(
                f"No server answers at {self._address}. Start one with `spinline serve`, and "
                "give the tcp:// address that it prints. A server with keys answers only a --key "
                "that it trusts, from a client whose --trust is the server's own key."
            )
        if self._is_behind and silence > _SETTLE_SECONDS:
            raise InputError(
                f"The server at {self._address} no longer has all that it acknowledged of this "
                "scan. Restart a server on the same --spool folder; send this scan again."
            )
        if silence > RESUME_SECONDS:
            raise InputError(
                f"The server at {self._address} has been silent for {RESUME_SECONDS:g} s. "
                "What it acknowledged is in its spool. Start it again and send the scan anew."
            )
