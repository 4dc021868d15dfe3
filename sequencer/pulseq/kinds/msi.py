"""A fast spin echo for each spectral bin, with slice-phase encoding and view-angle tilting."""

from dataclasses import replace

from sequencer.kinds.msi import Msi
from sequencer.pulseq.kinds._trains import plain_trains
from sequencer.pulseq.program import Program
from sequencer.pulseq.spin_echo import EchoTrain
from sequencer.pulseq.system import System
from sequencer.pulseq.timing import Timing, microseconds


def program(asked: Msi, timing: Timing) -> Program:
    spacing, tr = timing.snap("echo_spacing", asked.echo_spacing, 2), timing.snap("tr", asked.tr)
    protocol = replace(asked, hardware=timing.hardware, echo_spacing=spacing, tr=tr)
    train = EchoTrain(System(protocol.hardware), protocol.geometry, protocol.bins)
    needed, cause = max(train.shortest_first, train.shortest_step), "the pulses and the readout"
    step = timing.require("echo_spacing", microseconds(spacing), needed, cause)
    times = [step * (echo + 1) for echo in range(protocol.train_length)]
    return plain_trains(protocol, train, timing, times, times[-1])
