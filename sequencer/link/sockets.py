"""The two sockets of the scanner protocol. Beyond this machine both need keys, or to be told."""

from collections.abc import Iterator
from contextlib import contextmanager

import zmq

from mrdio.access import Access, guarding, secured
from mrdio.address import Address
from mrdio.errors import InputError
from sequencer.link.wire import MAX_FRAME_BYTES, MAX_JSON_BYTES


def connect(url: str, access: Access) -> zmq.Socket:
    """Return the sequencer's socket."""
    address, keys = secured(_parse(url), access, listening=False)
    dealer = _socket(zmq.Context.instance(), zmq.DEALER, address, MAX_FRAME_BYTES)
    if keys:
        keys.dial_with(dealer)
    dealer.connect(str(address))
    return dealer


@contextmanager
def bound(url: str, access: Access) -> Iterator[tuple[zmq.Socket, str]]:
    """Yield the scanner's socket and its address."""
    address, keys = secured(_parse(url), access, listening=True)
    with zmq.Context() as context:
        router = _socket(context, zmq.ROUTER, address, MAX_JSON_BYTES)
        router.sndhwm = 0  # A full ROUTER drops messages; the blocks in flight bound the queue.
        with guarding(router, keys):
            try:
                router.bind(str(address))
            except zmq.ZMQError as error:
                raise InputError(
                    f"The scanner cannot listen on {address}: {error.strerror}. "
                    "Choose another with --zmq."
                ) from error
            yield router, router.getsockopt_string(zmq.LAST_ENDPOINT)


def _socket(context: zmq.Context, kind: int, address: Address, largest: int) -> zmq.Socket:
    made: zmq.Socket = context.socket(kind)
    made.linger, made.ipv6, made.maxmsgsize = 0, address.is_ipv6, largest
    return made


def _parse(url: str) -> Address:
    port = url.strip().rstrip("/").rpartition(":")[2]
    if not (url.strip().lower().startswith("tcp://") and (port.isdigit() or port == "*")):
        raise InputError(f"{url!r} is not a scanner's address. Write tcp://HOST:PORT.")
    return Address.parse(url)
