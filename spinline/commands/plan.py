"""`spinline plan`."""

from typing import Annotated

import typer

from spinline import options, scan_options


def plan(
    protocol: scan_options.Protocol,
    acceleration: scan_options.Acceleration = None,
    seed: scan_options.Seed = None,
    no_sequence: Annotated[
        bool, typer.Option("--no-sequence", help="Leave out sequence.seq and its timing checks.")
    ] = False,
    output: options.Output = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Write a protocol's Pulseq sequence, shot list and header, and a picture of its sampling."""
    from contextlib import nullcontext

    from sequencer.loading import load_protocol
    from sequencer.protocol import times_unchecked
    from sequencer.pulseq.export import FILES, Playable
    from spinline.output.folder import staged
    from spinline.output.plan import describe_load, describe_plan, write_plan
    from spinline.output.sampling_figure import write_sampling

    with nullcontext() if no_sequence else times_unchecked():
        loaded = load_protocol(options.name_or_file(protocol), acceleration=acceleration, seed=seed)
    folder = scan_options.plan_folder(output, "plan", protocol, overwrite)
    playable = None if no_sequence else Playable.of(loaded)
    played = playable.program.protocol if playable else loaded
    shots = played.shots()
    report = [describe_plan(played, shots)]
    with staged(folder) as stage:
        if playable:
            report += [f"Snapped to the raster, {line}" for line in playable.moved]
            report += [describe_load(playable.write(shots, stage)), *playable.program.notes]
            report += [f"Warning: {text}" for text in playable.program.warnings]
            report += ["No sequence of spinline has been run on hardware; try a phantom first."]
        write_plan(played, shots, playable.header() if playable else played.header(), stage)
        write_sampling(played, shots, stage / "sampling.png")
        written = sorted(path.name for path in stage.iterdir())
        for name in FILES:  # An earlier plan's would pass for this one's.
            (folder / name).unlink(missing_ok=True)
    print(*report, f"Wrote {', '.join(written)} to {folder}", sep="\n")
