"""`spinline scanner`."""

import logging
import time
from contextlib import suppress
from typing import Annotated

import typer

from spinline import options, scan_options


def scanner(
    zmq: Annotated[
        str, typer.Option(metavar="URL", help="Where to listen; port 0 takes a free one.")
    ] = "tcp://127.0.0.1:9010",
    real_time: scan_options.RealTime = False,
    key: options.Key = None,
    trust: options.TrustClients = None,
    insecure: options.Insecure = False,
) -> None:
    """Run the simulated MR system as a ZeroMQ service, for `spinline scan --scanner`."""
    from mrdio.access import Access
    from sequencer.link.service import SimulatedScanner

    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(message)s")
    service = SimulatedScanner(zmq, real_time=real_time, access=Access(key, trust or (), insecure))
    with suppress(KeyboardInterrupt), service:
        print(f"Simulated scanner at {service.url} (Ctrl-C stops it)", flush=True)
        while True:
            time.sleep(1)
