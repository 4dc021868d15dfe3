"""`spinline scan`."""

import signal
from contextlib import ExitStack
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
    timeout: Annotated[
        float, typer.Option(min=0.1, metavar="SECONDS", help="How late the scanner may answer.")
    ] = 30.0,
    insecure: scan_options.Insecure = False,
    output: options.Output = None,
    overwrite: options.Overwrite = False,
    anonymize: options.Anonymize = False,
) -> None:
    """Play a protocol on a scanner, record raw.h5 and reconstruct as the data arrives."""
    from mrdio.errors import InputError
    from sequencer.link.client import ScannerClient
    from sequencer.link.service import SimulatedScanner
    from sequencer.loading import load_protocol
    from spinline.output.plan import describe_plan
    from spinline.output.results import write_result
    from spinline.scanning import run_scan
    from spinline.terminal import Terminal

    if scanner and real_time:
        raise InputError("--scanner keeps its own pace. Give --real-time to `spinline scanner`.")
    loaded = load_protocol(options.name_or_file(protocol), acceleration=acceleration, seed=seed)
    folder = scan_options.plan_folder(output, "scan", protocol, overwrite)
    shots = loaded.shots()
    print(describe_plan(loaded, shots), flush=True)
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # Close raw.h5, as on Ctrl-C.
    with ExitStack() as stack:
        url = scanner or stack.enter_context(SimulatedScanner(real_time=real_time)).url
        done = run_scan(
            loaded,
            shots,
            stack.enter_context(ScannerClient(url, timeout=timeout, insecure=insecure)),
            folder,
            stack.enter_context(Terminal()),
            chain=options.name_or_file(chain) if chain else None,
            settings=options.parse_settings(settings),
            server=to,
            anonymize=anonymize,
        )
    write_result(done.result, folder, done.record)
    source = "simulated scan" if done.record["simulated"] else "scan"
    print(f"Wrote the {source}'s raw.h5 and its images to {folder}")
