"""Starts the console beside a server."""

import json
import signal
import sys
import threading
import time
import webbrowser
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Self

from gadgets.runner import USER_ERRORS
from gadgets.server import Server
from mrdio.errors import InputError
from spinline.console.processes import Child


class Console:
    """Serves the page for a running `server` while its `with` block lasts; `url` is its address.

    With no `port` it takes the usual one, or else any. Off loopback, `url` holds a token.
    `chains` and `protocols` are folders of further files that a browser may name.
    """

    def __init__(
        self,
        server: Server,
        *,
        host: str = "127.0.0.1",
        port: int | None = None,
        chains: Sequence[Path] = (),
        protocols: Sequence[Path] = (),
    ) -> None:
        for folder in protocols:
            if not folder.is_dir():
                raise InputError(f"There is no folder {folder}. Give --protocols one of protocols.")
        self._server = server
        self._orders = {
            "host": host,
            "port": port,
            "spool": server.spool,
            "chains": [folder.resolve() for folder in chains],
            "protocols": [folder.resolve() for folder in protocols],
        }

    def __enter__(self) -> Self:
        url = self._server.zmq_url.replace("//0.0.0.0", "//127.0.0.1").replace("[::]", "[::1]")
        server = {"url": url, "access": vars(self._server.own_access)}
        self._child = Child("service", self._orders | {"server": server}, niceness=5)
        answer = json.loads(self._child.output.readline() or "{}")
        if "url" not in answer:
            self._child.close()
            raise InputError(answer.get("error", "The console did not start. Add --no-console."))
        self.url: str = answer["url"]
        return self

    def __exit__(self, *error: object) -> None:
        self._child.close()


@contextmanager
def in_browser(server: Server) -> Iterator[None]:
    """Open the console in the user's browser. After the block, serve it until Ctrl-C."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with Console(server) as console:
        print(f"The console is at {console.url}", flush=True)
        threading.Thread(target=webbrowser.open, args=(console.url,), daemon=True).start()
        try:
            yield
        except USER_ERRORS as error:
            if not isinstance(error.__context__, KeyboardInterrupt):  # Stopped from the page, say.
                print(error, file=sys.stderr)
                _serve_until_interrupted()
            raise
        _serve_until_interrupted()


def _serve_until_interrupted() -> None:
    with suppress(KeyboardInterrupt):
        print("Ctrl-C ends the console, and forgets the scans started there.", flush=True)
        while True:
            time.sleep(1)
