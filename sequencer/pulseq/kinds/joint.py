"""The relaxometry sequence, played on one spectral bin at a time."""

from dataclasses import replace

from sequencer.kinds.joint import Joint
from sequencer.pulseq.kinds.relaxometry import prepared_trains
from sequencer.pulseq.program import Program
from sequencer.pulseq.timing import Timing

_WARNING = (
    "The flanks of a bin are refocused by less than 180°, so stimulated echoes make T2 read long: "
    "by nearly half for bins of 2000 Hz at 20 µT. Narrower bins or a higher hardware.max_b1 "
    "lessen this. Calibrate T2 on a phantom."
)


def program(asked: Joint, timing: Timing) -> Program:
    return replace(prepared_trains(asked, timing, asked.bins), warnings=[_WARNING])
