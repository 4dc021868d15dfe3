"""`spinline demo`."""

import tempfile
from contextlib import ExitStack
from pathlib import Path
from typing import Annotated

import typer

from spinline import options, scan_options

_WATCHED_SECONDS = 20  # Over which a scan is played for the console.


def demo(
    protocol: scan_options.Protocol = "joint",
    acceleration: scan_options.Acceleration = None,
    seed: scan_options.Seed = None,
    settings: options.Settings = None,
    output: options.Output = None,
    overwrite: options.Overwrite = False,
    open_: Annotated[
        bool, typer.Option("--open", help="Watch it in the web console, served until Ctrl-C.")
    ] = False,
) -> None:
    """Run the whole loop on a simulated scanner, and show the error against its phantom."""
    from gadgets.chain import default_chain, load_chain
    from gadgets.server import Server
    from sequencer.link.client import ScannerClient
    from sequencer.link.service import SimulatedScanner
    from sequencer.loading import load_protocol
    from spinline.console.launcher import in_browser
    from spinline.output.folder import staged
    from spinline.output.plan import describe_plan
    from spinline.output.results import write_result
    from spinline.output.sampling_figure import write_sampling
    from spinline.output.truth_figure import write_comparison
    from spinline.scanning import run_scan
    from spinline.terminal import Terminal

    loaded = load_protocol(options.name_or_file(protocol), acceleration=acceleration, seed=seed)
    folder = scan_options.plan_folder(output, "demo", protocol, overwrite)
    shots, changes = loaded.shots(), options.parse_settings(settings)
    load_chain(default_chain(loaded.header()), changes, remote=True)  # Refuse mistakes at once.
    print(describe_plan(loaded, shots), flush=True)
    with ExitStack() as stack:
        spool = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="spinline-")))
        server = stack.enter_context(Server(spool=spool))
        if open_:
            stack.enter_context(in_browser(server))
        pace = min(_WATCHED_SECONDS / loaded.scan_time(shots), 1) if open_ else 0
        with (
            SimulatedScanner(real_time=pace) as scanner,
            ScannerClient(scanner.url) as client,
            Terminal() as terminal,
        ):
            url = server.zmq_url
            print(f"Simulated scanner {scanner.url} -> sequencer -> server {url}", flush=True)
            done = run_scan(loaded, shots, client, folder, terminal, settings=changes, server=url)
        scores = loaded.score(done.result.volume)
        errors = {score.quantity: dict(score.errors) for score in scores}
        write_result(done.result, folder, {**done.record, "errors": errors})
        with staged(folder) as stage:
            write_sampling(loaded, shots, stage / "sampling.png")
            write_comparison(scores, stage / "comparison.png")
        print("Error against the phantom:", *(f"  {score}" for score in scores), sep="\n")
        print(
            f"Pictures, maps and raw data are in {folder}; start with {folder / 'comparison.png'}"
        )
