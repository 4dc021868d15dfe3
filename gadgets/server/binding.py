"""Where a server may listen, and whom it admits to MRD over TCP."""

import ipaddress
from collections.abc import Sequence
from pathlib import Path

from mrdio.access import is_loopback, resolved
from mrdio.address import Address
from mrdio.errors import InputError
from mrdio.tls import server_context


class Gate:
    """MRD has no authentication, so beyond loopback it admits by address."""

    def __init__(
        self,
        address: Address,
        *,
        allow: Sequence[str],
        tls_cert: str | Path | None,
        tls_key: str | Path | None,
        insecure: bool,
    ) -> None:
        self.address = resolved(address)
        entries = ",".join([allow] if isinstance(allow, str) else allow).replace(",", " ").split()
        self._networks = [*map(_network, entries)]
        if not (self._networks or insecure or is_loopback(self.address)):
            raise InputError(
                f"{address} is open to other machines, and MRD has no authentication. Name the "
                "scanner's address with --allow, or add --insecure on a network you trust."
            )
        if tls_key and not tls_cert:
            raise InputError("--tls-key needs its certificate. Add --tls-cert.")
        key = Path(tls_key) if tls_key else None
        self.tls = server_context(Path(tls_cert), key) if tls_cert else None

    def admits(self, host: str) -> bool:
        peer = ipaddress.ip_address(host)
        return not self._networks or any(peer in network for network in self._networks)


def cannot_listen(address: Address, error: Exception) -> InputError:
    cause = getattr(error, "strerror", None) or error
    option = "--mrd-port or --host" if address.scheme == "mrd" else "--zmq"
    return InputError(
        f"The server cannot listen on {address}: {cause}. "
        f"Stop the program that uses it, or choose another with {option}."
    )


def _network(text: str) -> ipaddress.IPv4Network | ipaddress.IPv6Network:
    try:
        return ipaddress.ip_network(text, strict=False)
    except ValueError:
        raise InputError(
            f"--allow {text} is not an address. Give one such as 192.168.2.2, or a network such "
            "as 192.168.2.0/24."
        ) from None
