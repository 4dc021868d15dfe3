"""An inversion and a FISP or balanced train, with a spiral arm after each pulse."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache

import numpy as np

from sequencer.axis import Axis
from sequencer.kinds.mrf import Mrf
from sequencer.pulseq import pulses
from sequencer.pulseq.arms import Arms
from sequencer.pulseq.events import Block, Piece, duration, in_turn, pause
from sequencer.pulseq.program import Program
from sequencer.pulseq.system import SLICE, System, spoiling_area
from sequencer.pulseq.timing import Timing, microseconds
from sequencer.shots import Shots

# The spoiler cancels other echoes only across a slice with soft edges, and a stronger one would
# weight T2 by diffusion. So the pulse is a plain one, and the dictionary is told its profile.
_LOBES = 3
_ACROSS_SLICE = (np.arange(6) + 0.5) / 6  # From the centre to where the profile ends.


def program(asked: Mrf, timing: Timing) -> Program:
    protocol = _snapped(asked, timing)
    system, (flips, tr) = System(protocol.hardware), protocol.schedule
    periods, spoiling = list(map(microseconds, tr)), spoiling_area(protocol.geometry) * SLICE
    pulse, arms = (
        pulses.selective(system, flips.max(), protocol.geometry, _LOBES),
        Arms(system, protocol),
    )
    rephaser = system.blip(-pulse.half_area)
    # From pulse to pulse the slice gradient adds up to nothing, or to the spoiler.
    closing = system.blip(spoiling * (not protocol.is_balanced) - pulse.half_area)
    inversion = pulses.adiabatic(system).play("inversion").between(last=system.blip(2.6 * spoiling))

    ti = microseconds(protocol.ti)
    timing.require("ti", ti, inversion.after + pulse.before, "the pulses and the spoiler")
    needed = pulse.after + duration(rephaser) + arms.before
    te = timing.require("te", microseconds(protocol.te), needed, "the pulse and its rephaser")
    needed = te + arms.after + duration(closing) + pulse.before
    timing.require("shortest tr", min(periods), needed, "the pulse, the arm and its rewinder")
    rest = microseconds(protocol.rest) - inversion.before + pulse.before
    if protocol.acceleration < protocol.arms:
        timing.require("rest", microseconds(protocol.rest), inversion.before, "the inversion")

    @cache
    def excite(flip: float, phase: int) -> Piece:
        return pulse.play("excitation", flip=flip, phase=phase).between(last=rephaser)

    @cache
    def read(arm: int, phase: int) -> Piece:
        return arms.play(arm, phase).between(last=closing)

    def play(shots: Shots) -> Iterator[Block]:
        for number, shot in enumerate(shots.blocks()):
            placed, time = [(-ti, inversion)], 0
            for frame, arm in enumerate(shot["ky"].tolist()):
                phase = 180 * (frame % 2) * protocol.is_balanced
                placed += [(time, excite(flips[frame], phase)), (time + te, read(arm, phase))]
                time += periods[frame]
            yield from pause(rest) if number else ()
            yield from in_turn([*placed, (time - pulse.before, Piece((), 0, 0))])

    profile = pulses.slice_profile(_LOBES, _ACROSS_SLICE).round(4).tolist()
    return Program(
        protocol=protocol,
        play=play,
        sampling=replace(arms.sampling, mirrored=protocol.is_balanced),
        trajectory=arms.trajectory(),
        user={"slice_profile": profile},
    )


def _snapped(asked: Mrf, timing: Timing) -> Mrf:
    listed = asked.tr.values if asked.tr else tuple(asked.schedule[1].tolist())
    played = timing.snap_all("tr", listed)
    return replace(
        asked,
        hardware=timing.hardware,
        tr=asked.tr if played == listed else Axis(values=played),
        te=timing.snap("te", asked.te),
        ti=timing.snap("ti", asked.ti),
        rest=timing.snap("rest", asked.rest),
    )
