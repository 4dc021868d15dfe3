"""A spin echo."""

from dataclasses import replace

from sequencer.kinds.cartesian import Cartesian
from sequencer.pulseq.kinds._trains import plain_trains
from sequencer.pulseq.program import Program
from sequencer.pulseq.spin_echo import EchoTrain
from sequencer.pulseq.system import System
from sequencer.pulseq.timing import Timing, microseconds


def program(asked: Cartesian, timing: Timing) -> Program:
    te, tr = timing.snap("te", asked.te, 2), timing.snap("tr", asked.tr)
    protocol = replace(asked, hardware=timing.hardware, te=te, tr=tr)
    train, times = EchoTrain(System(protocol.hardware), protocol.geometry), [microseconds(te)]
    return plain_trains(protocol, train, timing, times, train.require(timing, "te", times))
