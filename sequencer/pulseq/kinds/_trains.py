"""The program of an echo train without a preparation."""

from collections.abc import Sequence

from sequencer.protocol import Protocol
from sequencer.pulseq.program import Program
from sequencer.pulseq.spin_echo import EchoTrain
from sequencer.pulseq.timing import Timing, microseconds


def plain_trains(
    protocol: Protocol, train: EchoTrain, timing: Timing, times: Sequence[int], last: int
) -> Program:
    """`last` is the time of the last echo once `times` are legal."""
    period = microseconds(protocol.shot_time())
    timing.require("tr", period, train.lead + last + train.tail, "the echoes and the spoiler")
    return Program(
        protocol=protocol,
        play=lambda shots: train.repeat(shots, period, lambda shot: train.place(times, shot)),
        sampling=train.readout.sampling,
    )
