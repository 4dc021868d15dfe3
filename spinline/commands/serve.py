"""`spinline serve`."""

import logging
import signal
import socket
import time
from contextlib import nullcontext
from pathlib import Path
from typing import Annotated

import typer

from mrdio.address import MRD_PORT, ZMQ_PORT, Address
from spinline import options


def serve(
    zmq: Annotated[
        str | None,
        typer.Option(metavar="URL", help=f"ZeroMQ address; else tcp://127.0.0.1:{ZMQ_PORT}."),
    ] = None,
    mrd_port: Annotated[
        int | None,
        typer.Option(metavar="N", help=f"Port for MRD over TCP; else {MRD_PORT}. 0 takes any."),
    ] = None,
    host: Annotated[
        str, typer.Option(metavar="ADDRESS", help="Address that MRD over TCP listens on.")
    ] = "127.0.0.1",
    spool: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Keeps every scan; else $XDG_STATE_HOME/spinline/spool."),
    ] = None,
    spool_gb: Annotated[
        float | None,
        typer.Option(metavar="GB", help="Beyond this size, delete the oldest finished scans."),
    ] = None,
    spool_days: Annotated[
        float | None, typer.Option(metavar="DAYS", help="Delete finished scans of this age.")
    ] = None,
    chains: Annotated[
        list[Path] | None,
        typer.Option(metavar="DIR", help="A folder of your own chain files; may be repeated."),
    ] = None,
    plans: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="A folder of plan folders, which a client may name."),
    ] = None,
    cluster: options.Cluster = None,
    key: options.Key = None,
    trust: options.TrustClients = None,
    allow: Annotated[
        list[str] | None,
        typer.Option(metavar="ADDRESS", help="Take MRD from these addresses or networks only."),
    ] = None,
    tls_cert: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Take MRD over TLS only; a PEM certificate.")
    ] = None,
    tls_key: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Its key, if that file does not hold it.")
    ] = None,
    insecure: Annotated[
        bool, typer.Option("--insecure", help="Listen beyond loopback, with no access control.")
    ] = False,
    console_port: Annotated[
        int | None,
        typer.Option(metavar="N", help="Port of the web console; else 9004 if free. 0 takes any."),
    ] = None,
    console_host: Annotated[
        str, typer.Option(metavar="ADDRESS", help="Its address; off loopback it demands a token.")
    ] = "127.0.0.1",
    no_console: Annotated[bool, typer.Option("--no-console", help="Serve no web console.")] = False,
    protocols: Annotated[
        list[Path] | None,
        typer.Option(
            metavar="DIR", help="Protocols that the console may simulate; may be repeated."
        ),
    ] = None,
) -> None:
    """Run the reconstruction server, for ZeroMQ and for MRD over TCP, and its web console."""
    from gadgets.server import Server
    from spinline.console.launcher import Console

    # A second server that is given one address should not fail over the other.
    if zmq is None:
        zmq = str(Address("tcp", "127.0.0.1", ZMQ_PORT if mrd_port is None else _or_any(ZMQ_PORT)))
        mrd_port = MRD_PORT if mrd_port is None else mrd_port
    server = Server(
        zmq_url=zmq,
        mrd_port=_or_any(MRD_PORT) if mrd_port is None else mrd_port,
        host=host,
        spool=spool,
        chains=chains or (),
        plans=plans,
        cluster=cluster,
        spool_gb=spool_gb,
        spool_days=spool_days,
        key=key,
        trust=trust or (),
        allow=allow or (),
        tls_cert=tls_cert,
        tls_key=tls_key,
        insecure=insecure,
    )
    console = Console(
        server, host=console_host, port=console_port, chains=chains or (), protocols=protocols or ()
    )
    stops: list[int] = []
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda received, _: stops.append(received))
    logging.basicConfig(format="%(asctime)s %(message)s")
    logging.getLogger("gadgets.server").setLevel(logging.INFO)
    with server, nullcontext() if no_console else console:
        server.wait_until_warm()
        ready = f"spinline is ready: {server.zmq_url} {server.mrd_url} spool {server.spool}"
        print(ready if no_console else f"{ready} console {console.url}", flush=True)
        while not stops:
            time.sleep(0.1)


def _or_any(port: int) -> int:
    try:
        socket.create_server(("127.0.0.1", port)).close()
    except OSError:
        return 0
    return port
