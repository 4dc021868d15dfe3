"""The files and the summary of a planned scan."""

from pathlib import Path
from typing import TYPE_CHECKING

from mrdio.header import Header
from sequencer.loading import write_protocol
from sequencer.protocol import Protocol
from sequencer.shots import Shots

if TYPE_CHECKING:  # PyPulseq is slow to import, and a scan does not need it.
    from sequencer.pulseq.writer import Load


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


def describe_load(load: "Load") -> str:
    return (
        f"sequence.seq: duration {_duration(load.duration_s)}, "
        f"peak gradient {load.peak_gradient_mT_m:.1f} mT/m, "
        f"peak slew {load.peak_slew_T_m_s:.0f} T/m/s, peak B1 {load.peak_b1_uT:.1f} µT, "
        f"RF energy {load.rf_energy_uT2_s:.4g} µT² s "
        f"(B1 rms {(load.rf_energy_uT2_s / load.duration_s) ** 0.5:.2f} µT)"
    )


def _duration(seconds: float) -> str:
    minutes, rest = divmod(round(seconds), 60)
    if minutes >= 60:
        return f"{minutes // 60} h {minutes % 60} min"
    return f"{minutes} min {rest} s" if minutes else f"{seconds:.3g} s"
