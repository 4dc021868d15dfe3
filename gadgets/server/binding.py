"""Which addresses a server may listen on."""

import ipaddress
import socket
from dataclasses import replace

from mrdio.address import Address
from mrdio.errors import InputError


def bindable(address: Address, *, insecure: bool) -> Address:
    """Return the address with its host as a number, which is loopback unless `insecure`."""
    try:
        host = ipaddress.ip_address(
            address.host
            if address.is_ipv6
            else socket.gethostbyname(address.host.replace("*", "0.0.0.0"))
        )
    except (OSError, ValueError) as error:
        raise cannot_listen(address, error) from error
    if not (host.is_loopback or insecure):
        raise InputError(
            f"{address} is open to other machines, and the server has no access control. "
            "Keep to 127.0.0.1 and use an SSH tunnel, or add --insecure on a network you trust."
        )
    return replace(address, host=str(host))


def cannot_listen(address: Address, error: Exception) -> InputError:
    cause = getattr(error, "strerror", None) or error
    option = "--mrd-port or --host" if address.scheme == "mrd" else "--zmq"
    return InputError(
        f"The server cannot listen on {address}: {cause}. "
        f"Stop the program that uses it, or choose another with {option}."
    )
