"""A protocol as sequence.seq, with the files that tell a reconstruction what was played."""

import importlib
import itertools
import json
import pkgutil
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np

from mrdio.errors import InputError
from mrdio.header import Header
from sequencer.protocol import Protocol, times_unchecked
from sequencer.pulseq import kinds
from sequencer.pulseq.events import Block, Window
from sequencer.pulseq.program import Program
from sequencer.pulseq.system import SAMPLE_MULTIPLE, System
from sequencer.pulseq.timing import Timing
from sequencer.pulseq.writer import Load, write_sequence
from sequencer.shots import Shots

PLAN_VERSION = 1
FILES = ("sequence.seq", "plan.json", "trajectory.npy")
MAX_READOUTS = 1_000_000
_LIST_ONLY = "With --no-sequence, only the shot list and the header are written."
_NOISE_SAMPLES = 260  # Not a power of two, as a scanner's own noise scans have.
_MULTIPLES = range(1, 9)  # By which a receiver may oversample.


@dataclass(frozen=True, eq=False)
class Playable:
    """A protocol whose times are on the raster, and long enough."""

    program: Program
    moved: list[str]  # A line for each time, or list of times, that was snapped.

    @classmethod
    def of(cls, asked: Protocol) -> "Playable":
        """Raises `InputError`, with the nearest legal value of every time that is too short."""
        try:
            if asked.kind not in (module.name for module in pkgutil.iter_modules(kinds.__path__)):
                raise InputError(f"The kind {asked.kind} has no Pulseq sequence.")
            module = importlib.import_module(f"{kinds.__name__}.{asked.kind}")
            with times_unchecked() as needs:
                timing = Timing(asked, needs)
                program = module.program(asked, timing)
            timing.refuse_faults()
        except InputError as error:
            raise InputError(f"{error}\n{_LIST_ONLY}") from None
        program.protocol.check()
        return cls(program, timing.moved)

    def header(self) -> Header:
        return self.program.protocol.header().with_user({**self.program.user, "pulseq": "1.5"})

    def write(self, shots: Shots, folder: Path) -> Load:
        """Write `FILES`; the trajectory only if it is not Cartesian."""
        if shots.readouts > MAX_READOUTS:
            raise InputError(
                f"The scan has {shots.readouts:,} readouts, more than the {MAX_READOUTS:,} that a "
                "sequence may have. Raise the acceleration, or shrink the matrix. " + _LIST_ONLY
            )
        program, protocol = self.program, self.program.protocol
        definitions = {"Name": protocol.kind, "FOV": [mm / 1000 for mm in protocol.geometry.fov]}
        blocks = itertools.chain(self._noise_scans(), program.play(shots))
        load = write_sequence(blocks, shots, protocol.hardware, definitions, folder / FILES[0])
        directions = protocol.geometry.directions().round(9).tolist()
        record = {
            "version": PLAN_VERSION,
            **asdict(program.sampling),
            "noise_scans": protocol.noise_scans,
            "noise_samples": self._noise_samples(),
            "position": protocol.geometry.offset,
            **dict(zip(("read_dir", "phase_dir", "slice_dir"), directions, strict=True)),
            "load": asdict(load),
            "warnings": list(program.warnings),
            "snapped": self.moved,
        }
        (folder / FILES[1]).write_text(json.dumps(record, indent=2) + "\n", encoding="utf-8")
        if program.trajectory is not None:
            np.save(folder / FILES[2], program.trajectory)
        return load

    def _noise_samples(self) -> int:
        """Return a length that no readout can have, which marks noise even if labels are lost."""
        sampling = self.program.sampling
        taken = {sampling.kept, *(sampling.samples * factor for factor in _MULTIPLES)}
        lengths = itertools.count(_NOISE_SAMPLES, SAMPLE_MULTIPLE)
        return next(n for n in lengths if not taken & {n * factor for factor in _MULTIPLES})

    def _noise_scans(self) -> Iterator[Block]:
        protocol, dwell = self.program.protocol, self.program.sampling.dwell_us
        system, samples = System(protocol.hardware), self._noise_samples()
        margin = system.up(protocol.hardware.adc_dead_time + 100)
        window = Window(samples, dwell, margin, is_noise=True)
        block = Block(system.up(samples * dwell) + 2 * margin, window=window)
        return itertools.repeat(block, protocol.noise_scans)
