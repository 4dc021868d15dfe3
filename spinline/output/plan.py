"""The files and the summary of a planned scan."""

from pathlib import Path

from mrdio.header import Header
from sequencer.loading import write_protocol
from sequencer.protocol import Protocol
from sequencer.shots import Shots


def write_plan(protocol: Protocol, shots: Shots, header: Header, folder: Path) -> None:
    """Write shots.csv, header.xml and the resolved protocol.toml."""
    shots.write_csv(folder / "shots.csv")
    (folder / "header.xml").write_text(header.xml, encoding="utf-8")
    write_protocol(protocol, folder / "protocol.toml")


def describe_plan(protocol: Protocol, shots: Shots) -> str:
    return (
        f"{protocol.kind}: {len(shots):,} shots, {shots.readouts:,} readouts, "
        f"acceleration {protocol.acceleration:g}, scan time {_duration(protocol.scan_time(shots))}"
    )


def _duration(seconds: float) -> str:
    minutes, rest = divmod(round(seconds), 60)
    if minutes >= 60:
        return f"{minutes // 60} h {minutes % 60} min"
    return f"{minutes} min {rest} s" if minutes else f"{seconds:.3g} s"
