"""How long a scan takes with browsers of each kind on the console, against no console at all."""

import json
import socket
import statistics
import subprocess
import sys
import tempfile
import time
from collections import deque
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from urllib.parse import urlsplit
from urllib.request import urlopen

from gadgets.remote import run_remote
from gadgets.server import Server
from sequencer.loading import load_protocol
from sequencer.simulation.system import simulate
from spinline.console.launcher import Console

ROUNDS = 7
STALLED = 20


def newest(url: str) -> str:
    with urlopen(f"{url}api/scans") as answer:
        return f"api/scans/{json.load(answer)['scans'][0]['id']}"


@contextmanager
def stalled(url: str) -> Iterator[None]:
    """Browsers that ask for raw data, and never read it."""
    address, request = urlsplit(url), f"GET /{newest(url)}/raw HTTP/1.1\r\nHost: localhost\r\n\r\n"
    with ExitStack() as stack:
        for _ in range(STALLED):
            browser = socket.create_connection((address.hostname, address.port))
            stack.enter_context(browser).sendall(request.encode())
        yield


@contextmanager
def watching(url: str) -> Iterator[None]:
    """A process that asks what the page asks, as often, and so has previews made."""
    command = [sys.executable, "-m", "benchmarks.console_load", url]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as page:
        page.stdout.readline()
        yield
        page.kill()


def watch(url: str) -> None:
    print(flush=True)
    while True:
        urlopen(url + newest(url)).read()
        time.sleep(0.4)


def main() -> None:
    scan = list(simulate(load_protocol("relaxometry", acceleration=1)))
    browsers = {"closed": nullcontext, f"{STALLED} stalled": stalled, "watching": watching}
    seconds: dict[str, list[float]] = {name: [] for name in ("no console", *browsers)}

    def timed() -> float:
        time.sleep(1)
        started = time.perf_counter()
        deque(run_remote(server.zmq_url, scan), maxlen=0)
        return time.perf_counter() - started

    with tempfile.TemporaryDirectory() as spool, Server(spool=spool) as server:
        timed()
        for _ in range(ROUNDS):
            seconds["no console"].append(timed())
            with Console(server, port=0) as console:
                newest(console.url)
                for name, browser in browsers.items():
                    with browser(console.url):
                        seconds[name].append(timed())
    for name, times in seconds.items():
        ratio = statistics.median(times) / statistics.median(seconds["no console"])
        print(f"{name}: {min(times):.2f} to {max(times):.2f} s; median {ratio:.2f} of no console")


if __name__ == "__main__":
    watch(sys.argv[1]) if sys.argv[1:] else main()
