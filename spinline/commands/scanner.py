"""`spinline scanner`."""

import logging
import signal
import time
from contextlib import suppress
from typing import Annotated

import typer

from spinline import scan_options


def scanner(
    zmq: Annotated[
        str, typer.Option(metavar="URL", help="Where to listen; port 0 takes a free one.")
    ] = "tcp://127.0.0.1:9010",
    real_time: scan_options.RealTime = False,
    insecure: scan_options.Insecure = False,
) -> None:
    """Run the simulated MR system as a ZeroMQ service, for `spinline scan --scanner`."""
    from sequencer.link.service import SimulatedScanner

    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(message)s")
    service = SimulatedScanner(zmq, real_time=real_time, insecure=insecure)
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # Tell a running scan.
    with suppress(KeyboardInterrupt), service:
        print(f"Simulated scanner at {service.url} (Ctrl-C stops it)", flush=True)
        while True:
            time.sleep(1)
