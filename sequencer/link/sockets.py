"""The two sockets of the scanner protocol. Both keep to this machine unless told otherwise."""

import ipaddress
import socket
from dataclasses import replace

import zmq

from mrdio.address import Address
from mrdio.errors import InputError
from sequencer.link.wire import MAX_FRAME_BYTES, MAX_JSON_BYTES


def connect(url: str, insecure: bool) -> zmq.Socket:
    """Return the sequencer's socket."""
    address = _checked(url, insecure)
    dealer = _socket(zmq.DEALER, address, MAX_FRAME_BYTES)
    dealer.connect(str(address))
    return dealer


def bind(url: str, insecure: bool) -> tuple[zmq.Socket, str]:
    """Return the scanner's socket and its address."""
    address = _checked(url, insecure)
    router = _socket(zmq.ROUTER, address, MAX_JSON_BYTES)
    router.sndhwm = 0  # A full ROUTER drops messages; the blocks in flight bound the queue instead.
    try:
        router.bind(str(address))
    except zmq.ZMQError as error:
        router.close()
        raise InputError(
            f"The scanner cannot listen on {address}: {error.strerror}. Choose another with --zmq."
        ) from error
    return router, router.getsockopt_string(zmq.LAST_ENDPOINT)


def _socket(kind: int, address: Address, largest: int) -> zmq.Socket:
    made: zmq.Socket = zmq.Context.instance().socket(kind)
    made.linger, made.ipv6, made.maxmsgsize = 0, address.is_ipv6, largest
    return made


def _checked(url: str, insecure: bool) -> Address:
    port = url.strip().rstrip("/").rpartition(":")[2]
    if not (url.strip().lower().startswith("tcp://") and (port.isdigit() or port == "*")):
        raise InputError(f"{url!r} is not a scanner's address. Write tcp://HOST:PORT.")
    address = Address.parse(url)
    name = address.host.replace("*", "0.0.0.0")
    try:
        host = ipaddress.ip_address(name if address.is_ipv6 else socket.gethostbyname(name))
    except (OSError, ValueError) as error:
        raise InputError(f"The host of {url} is unknown ({error}). Check the name.") from error
    if not (host.is_loopback or insecure):
        raise InputError(
            f"{url} reaches beyond this machine, and the scanner protocol has no encryption or "
            "access control. Tunnel it to 127.0.0.1, or add --insecure on a network you trust."
        )
    return replace(address, host=str(host))
