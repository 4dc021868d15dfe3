"""A client of the console's routes, and scans whose truth is known."""

import json
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from http.client import HTTPConnection
from urllib.parse import urlsplit

import numpy as np

from gadgets.remote import run_remote
from gadgets.stream import Progress
from tests.gadgets.server.support import eventually
from tests.relaxation_scans import TE, TI, acquire, header_with, ir_signals

SHAPE = (1, 24, 32)
# (tissue, pool, [density, T1, T2]): a body of one pool, and an insert of two.
TISSUES = np.array([[[1, 1000, 90], [0, 1, 1]], [[0.3, 350, 18], [0.7, 1200, 100]]])
AWKWARD = '=1+1 <img src="x"> ../"Knie" Ü'
TINY_PROTOCOL = """
kind = "cartesian"
description = "A tiny one"
[geometry]
matrix = [16, 16, 1]
"""


def relaxometry_scan():
    lists = {"TR": 15000, "TE": list(TE), "TI": list(TI)}
    names = {
        "subjectInformation/patientName": "<b>Doe</b>^Jane",
        "measurementInformation/protocolName": AWKWARD,
    }
    header = header_with(SHAPE, lists, chain="relaxometry", kernel1="ir", kernel2="t2")
    generator, counters = np.random.default_rng(1), ("set", "contrast")
    signals = ir_signals(TISSUES)
    return acquire(generator, signals, counters, header.replacing(names), SHAPE, noise=0.001)


class Client:
    def __init__(self, url):
        self.url, self.address = url, urlsplit(url)

    def request(self, path, body=None, **headers):
        """Return the response, with its bytes as `body`. A request with a body is a POST."""
        if body is not None:
            body, headers = json.dumps(body), {"Content-Type": "application/json"} | headers
        with closing(HTTPConnection(self.address.netloc, timeout=300)) as connection:
            connection.request("GET" if body is None else "POST", path, body, headers)
            response = connection.getresponse()
            response.body = response.read()
        return response

    def __call__(self, path, body=None):
        response = self.request(f"/api/{path}", body)
        assert response.status == 200, response.body
        return json.loads(response.body)

    def refusal(self, path, body=None):
        response = self.request(f"/api/{path}", body)
        assert 400 <= response.status < 500
        return json.loads(response.body)["error"]

    def scan(self, name, **wanted):
        """Wait until the scan has been read to its end and has the values `wanted`."""
        wanted = {"behind": False, **wanted}.items()
        return eventually(lambda: (s := self(f"scans/{name}")).items() >= wanted and s, 300)

    def start(self, path, request):
        job = self(path, request)["job"]
        state = eventually(lambda: any((s := self(f"jobs/{job}")).values()) and s, 300)
        assert state["error"] is None
        return state["scan"]

    def plane(self, name, series):
        return np.frombuffer(self.request(f"/api/scans/{name}/plane?series={series}").body, "<f4")


@contextmanager
def held_open(server, first, rest=(), **options):
    """Send `first`, and `rest` after the block. Yields the scan's id and its future outputs."""
    earlier, release = set(server.spool.iterdir()), threading.Event()

    def messages():
        yield from first
        while not release.wait(0.02):
            yield Progress("Waiting", 0)
        yield from rest

    with ThreadPoolExecutor(1) as pool:
        outputs = pool.submit(list, run_remote(server.zmq_url, messages(), **options))
        try:
            (folder,) = eventually(lambda: set(server.spool.iterdir()) - earlier)
            yield folder.name, outputs
        finally:
            release.set()


def send(server, messages, **options):
    """Return the id of a scan, once it has ended, and its future outputs."""
    with held_open(server, messages, **options) as begun:
        return begun
