"""A spin-echo train in which each echo has its own line."""

from dataclasses import replace

from sequencer.kinds.t2map import T2map
from sequencer.pulseq.kinds._trains import plain_trains
from sequencer.pulseq.program import Program
from sequencer.pulseq.spin_echo import EchoTrain
from sequencer.pulseq.system import System
from sequencer.pulseq.timing import Timing, microseconds


def program(asked: T2map, timing: Timing) -> Program:
    te = timing.snap_echoes("te", asked.te)
    protocol = replace(asked, hardware=timing.hardware, te=te, tr=timing.snap("tr", asked.tr))
    train = EchoTrain(System(protocol.hardware), protocol.geometry)
    times = list(map(microseconds, te.values))
    return plain_trains(protocol, train, timing, times, train.require(timing, "te", times))
