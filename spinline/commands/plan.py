"""`spinline plan`."""

from spinline import options, scan_options


def plan(
    protocol: scan_options.Protocol,
    acceleration: scan_options.Acceleration = None,
    seed: scan_options.Seed = None,
    output: options.Output = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Write a protocol's shot list, its header and a picture of its sampling."""
    from sequencer.loading import load_protocol
    from spinline.output.folder import staged
    from spinline.output.plan import describe_plan, write_plan
    from spinline.output.sampling_figure import write_sampling

    loaded = load_protocol(options.name_or_file(protocol), acceleration=acceleration, seed=seed)
    folder = scan_options.plan_folder(output, "plan", protocol, overwrite)
    shots = loaded.shots()
    with staged(folder) as stage:
        write_plan(loaded, shots, loaded.header(), stage)
        write_sampling(loaded, shots, stage / "sampling.png")
    print(describe_plan(loaded, shots))
    print(f"Wrote shots.csv, header.xml, protocol.toml and sampling.png to {folder}")
