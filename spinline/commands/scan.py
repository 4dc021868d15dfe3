"""`spinline scan`."""

from contextlib import ExitStack
from pathlib import Path
from typing import Annotated

import typer

from spinline import options, scan_options


def scan(
    protocol: scan_options.Protocol,
    scanner: Annotated[
        str | None, typer.Option(metavar="URL", help="tcp://HOST:PORT; else a simulated scanner.")
    ] = None,
    to: options.Server = None,
    acceleration: scan_options.Acceleration = None,
    seed: scan_options.Seed = None,
    chain: options.ChainChoice = None,
    settings: options.Settings = None,
    real_time: scan_options.RealTime = False,
    adaptive: Annotated[
        bool, typer.Option("--adaptive", help="Let the maps' uncertainty pick shots and stop.")
    ] = False,
    precision: Annotated[
        float | None,
        typer.Option(
            metavar="PERCENT",
            help="With --adaptive: stop when noise leaves a typical voxel within this; else 1.2.",
        ),
    ] = None,
    time_budget: Annotated[
        float | None,
        typer.Option(
            metavar="MINUTES", help="With --adaptive: the most scan time; else the protocol's."
        ),
    ] = None,
    timeout: Annotated[
        float, typer.Option(min=0.1, metavar="SECONDS", help="How late the scanner may answer.")
    ] = 30.0,
    key: options.Key = None,
    trust: options.TrustServer = None,
    trust_scanner: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The NAME.key of --scanner.")
    ] = None,
    insecure: options.Insecure = False,
    output: options.Output = None,
    overwrite: options.Overwrite = False,
    anonymize: options.Anonymize = False,
) -> None:
    """Play a protocol on a scanner, record raw.h5 and reconstruct as the data arrives."""
    from mrdio.access import Access, secured
    from mrdio.address import Address
    from mrdio.errors import InputError
    from sequencer.link.client import ScannerClient
    from sequencer.link.service import SimulatedScanner
    from sequencer.loading import load_protocol
    from spinline.closed_loop import ClosedLoop
    from spinline.output.plan import describe_plan
    from spinline.output.results import write_result
    from spinline.scanning import run_scan
    from spinline.terminal import Terminal

    if scanner and real_time:
        raise InputError("--scanner keeps its own pace. Give --real-time to `spinline scanner`.")
    if not adaptive and (precision, time_budget) != (None, None):
        raise InputError("--precision and --time-budget are for an adaptive scan. Add --adaptive.")
    to_scanner = Access(trust_scanner and key, trust_scanner or (), insecure)
    is_zmq = bool(to and Address.parse(to).scheme == "tcp")
    key_is_for_scanner = trust_scanner and not (trust and is_zmq)
    to_server = Access(None if key_is_for_scanner else key, trust or (), insecure)
    if key and not (trust_scanner or (trust and is_zmq)):
        raise InputError("--key needs the other end's key. Add --trust or --trust-scanner.")
    if to and is_zmq:  # A wrong file should cost no scan time.
        secured(Address.parse(to), to_server, listening=False)
    loaded = load_protocol(options.name_or_file(protocol), acceleration=acceleration, seed=seed)
    folder = scan_options.plan_folder(output, "scan", protocol, overwrite)
    shots = loaded.shots()
    loop = ClosedLoop(loaded, precision, time_budget) if adaptive else None
    print(describe_plan(loaded, shots), flush=True)
    with ExitStack() as stack:
        url = scanner or stack.enter_context(SimulatedScanner(real_time=real_time)).url
        done = run_scan(
            loaded,
            shots,
            stack.enter_context(ScannerClient(url, timeout=timeout, access=to_scanner)),
            folder,
            stack.enter_context(Terminal()),
            chain=options.name_or_file(chain) if chain else None,
            settings=options.parse_settings(settings),
            server=to,
            access=to_server,
            anonymize=anonymize,
            loop=loop,
        )
    write_result(done.result, folder, done.record)
    if loop:
        print(loop.describe(done.result.report))
    source = "simulated scan" if done.record["simulated"] else "scan"
    print(f"Wrote the {source}'s raw.h5 and its images to {folder}")
