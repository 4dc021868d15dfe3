"""The console's process. It answers with its address first, and loads the rest afterwards."""

import ipaddress
import json
import os
import secrets
import socket
from contextlib import suppress
from pathlib import Path

from mrdio.address import Address
from spinline.console.processes import take_orders

USUAL_PORT = 9004


def main() -> None:
    orders, parent = take_orders()
    with os.fdopen(parent, "w") as answer:
        try:
            listener = _listen(orders["host"], orders["port"])
        except (OSError, OverflowError) as error:
            text = (
                f"The console cannot listen on {orders['host']}, port {orders['port'] or 'any'}: "
                f"{getattr(error, 'strerror', None) or error}. Choose another with --console-port "
                "or --console-host, or add --no-console."
            )
            print(json.dumps({"error": text}), file=answer)
            return
        url, token = entrance(*listener.getsockname()[:2])
        print(json.dumps({"url": url}), file=answer)

    import uvicorn

    from spinline.console.choices import Choices
    from spinline.console.guard import Guard
    from spinline.console.routes import application

    choices = Choices([*map(Path, orders["chains"])], [*map(Path, orders["protocols"])])
    app = Guard(application(Path(orders["spool"]), orders["server"], choices), token)
    config = uvicorn.Config(
        app, log_level="error", server_header=False, proxy_headers=False, lifespan="off", ws="none"
    )
    uvicorn.Server(config).run([listener])


def entrance(host: str, port: int) -> tuple[str, str | None]:
    """Return the address to give a browser, and the token that it needs off loopback."""
    address = ipaddress.ip_address(host)
    url = f"{Address('http', socket.gethostname() if address.is_unspecified else host, port)}/"
    if address.is_loopback:
        return url, None
    token = secrets.token_urlsafe(24)
    return f"{url}?token={token}", token


def _listen(host: str, port: int | None) -> socket.socket:
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    if port is None:
        with suppress(OSError):
            return socket.create_server((host, USUAL_PORT), family=family)
    return socket.create_server((host, port or 0), family=family)


if __name__ == "__main__":
    main()
