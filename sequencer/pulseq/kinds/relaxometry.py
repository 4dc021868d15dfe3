"""A preparation and an echo train, with or without imaging."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache

from mrdio.errors import InputError
from sequencer.bins import Bins
from sequencer.geometry import Geometry
from sequencer.kinds.relaxometry import KernelAxis, Relaxometry
from sequencer.pulseq import pulses
from sequencer.pulseq.diffusion import Pair
from sequencer.pulseq.events import Block, Piece, Placed
from sequencer.pulseq.program import Program
from sequencer.pulseq.spin_echo import EchoTrain
from sequencer.pulseq.system import SLICE, System, is_imaging
from sequencer.pulseq.timing import Timing, microseconds
from sequencer.shots import Shots


@dataclass(frozen=True)
class _Preparation:
    place: Callable[[Shots], Placed]  # Ahead of the excitation, which is at time 0.
    longest: int


def program(asked: Relaxometry, timing: Timing) -> Program:
    trains = prepared_trains(asked, timing, None)
    if is_imaging(asked.geometry) and next(iter(asked.axes().values())).kernel == "ir":
        # Short T2s lose more during an adiabatic pulse, so no one inversion factor fits all.
        return replace(trains, user={"ilt.inversion": "equilibrium"})
    return trains


def prepared_trains(asked: Relaxometry, timing: Timing, bins: Bins | None) -> Program:
    protocol = _snapped(asked, timing)
    train = EchoTrain(System(protocol.hardware), protocol.geometry, bins)
    preparing, diffusing = _roles(protocol)
    times, last, lobes = _echoes(protocol, train, timing, diffusing)
    if preparing is None:
        preparation = _Preparation(lambda _: [], train.lead)
    elif protocol.axes()[preparing].kernel == "t2":
        preparation = _stored_decay(protocol, train, timing, times)
    else:
        preparation = _recovery(protocol, preparing, train, timing, bins)
    period = microseconds(protocol.tr)
    timing.require("tr", period, preparation.longest + last + train.tail, "the longest shot")

    def place(shot: Shots) -> Placed:
        lobe = lobes[shot[diffusing][0]] if diffusing else ()
        phase = 180 * (int(shot["shot"][0]) % protocol.cycle)
        return [*preparation.place(shot), *train.place(times, shot, lobe=lobe, phase=phase)]

    is_train = protocol.tau2.kernel == "t2"
    return Program(
        protocol=protocol,
        play=lambda shots: train.repeat(shots, period, place),
        sampling=replace(train.readout.sampling, cycle=protocol.cycle),
        notes=[] if is_train else [f"Each shot reads one echo, at {last / 1000:g} ms."],
    )


def _snapped(asked: Relaxometry, timing: Timing) -> Relaxometry:
    def snap(name: str, axis: KernelAxis) -> KernelAxis:
        if axis.kernel == "t2":
            return timing.snap_echoes(name, axis)
        return axis if axis.kernel == "diffusion" else timing.snap_axis(name, axis)

    return replace(
        asked,
        hardware=timing.hardware,
        tau1=asked.tau1 and snap("tau1", asked.tau1),
        tau2=snap("tau2", asked.tau2),
        mixing_time=timing.snap("mixing_time", asked.mixing_time),
        tr=timing.snap("tr", asked.tr),
    )


def _roles(protocol: Relaxometry) -> tuple[str | None, str | None]:
    """Return the index that prepares the magnetisation, and the one that weights by diffusion."""
    kernels = {name: axis.kernel for name, axis in protocol.axes().items()}
    diffusing = [name for name, kernel in kernels.items() if kernel == "diffusion"]
    preparing = [
        name
        for name, kernel in kernels.items()
        if kernel != "diffusion" and (name, kernel) != ("tau2_index", "t2")
    ]
    if len(preparing) > 1 or len(diffusing) > 1:
        raise InputError(
            f"There is no sequence for the kernels {', '.join(kernels.values())}. Give [tau2] the "
            "kernel t2, or give just one of the axes the kernel diffusion."
        )
    return next(iter(preparing), None), next(iter(diffusing), None)


def _echoes(
    protocol: Relaxometry, train: EchoTrain, timing: Timing, diffusing: str | None
) -> tuple[list[int], int, list[tuple[Block, ...]]]:
    """Return the echo times, the last one's legal time, and a lobe for each b-value.

    The lobes fill the first echo, so the echo times count from the excitation as ever.
    """
    system, gap = train.system, train.refocusing_time
    b_values = protocol.axes()[diffusing].values if diffusing else ()
    extra = 2 * Pair.shortest(system, max(b_values), gap).lobe.duration if b_values else 0
    is_train = protocol.tau2.kernel == "t2"
    times = (
        list(map(microseconds, protocol.tau2.values))
        if is_train
        else [train.shortest_first + extra]
    )
    last = train.require(timing, "tau2", times, extra)
    pair = Pair.filling(system, max(times[0] - train.shortest_first, extra) // 2, gap)
    return times, last, [pair.blocks(b_value, SLICE) for b_value in b_values]


def _recovery(
    protocol: Relaxometry, index: str, train: EchoTrain, timing: Timing, bins: Bins | None
) -> _Preparation:
    system, axis = train.system, protocol.axes()[index]
    if axis.kernel == "sr":
        pulse = _saturating(protocol.geometry, train, bins)
        pieces = [pulses.saturation(system, train.spoiling, pulse, at) for at in train.frequencies]
    else:
        # A sample in a small coil has an even field, and may decay during a long pulse.
        pulse = pulses.hard(system, 180)
        if is_imaging(protocol.geometry):
            pulse = pulses.adiabatic(system, 2 * bins.bandwidth if bins else 0, train.gradient)
        spoiler = system.blip(2.6 * train.spoiling * SLICE)
        pieces = [
            pulse.play("inversion", frequency=at).between(last=spoiler) for at in train.frequencies
        ]
    delays, needed = list(map(microseconds, axis.values)), pieces[0].after + train.lead
    timing.require(f"shortest {index[:4]}", min(delays), needed, "the pulses and the spoiler")
    return _Preparation(
        lambda shot: [(-delays[shot[index][0]], pieces[shot["bin"][0]])],
        max(*delays, needed) + pieces[0].before,
    )


def _saturating(geometry: Geometry, train: EchoTrain, bins: Bins | None) -> pulses.Rf:
    """Return a pulse that covers the slice. No spoiler cancels the sharp ends of a whole object."""
    if bins or not is_imaging(geometry):
        return pulses.hard(train.system, 90, train.gradient)
    thicker = replace(geometry, fov=(*geometry.fov[:2], 3 * geometry.fov[2]))
    return pulses.selective(train.system, 90, thicker, 4)


def _stored_decay(
    protocol: Relaxometry, train: EchoTrain, timing: Timing, echoes: Sequence[int]
) -> _Preparation:
    """A CPMG train of length τ1, whose last echo is kept along +z or -z for the mixing time."""
    system, tipping = train.system, pulses.hard(train.system, 90)
    # All phases are turned by 45°, since PyPulseq merges pulses that differ only in their use.
    refocusing = pulses.hard(system, 180).play("preparation", phase=135)
    spoiler, down = system.blip(2.6 * train.spoiling * SLICE), tipping.play("preparation", phase=45)
    stores = [tipping.play("preparation", phase=phase).between(last=spoiler) for phase in (225, 45)]
    needed = stores[0].after + train.lead
    mixing = timing.require(
        "mixing_time", microseconds(protocol.mixing_time), needed, "the pulses and the spoiler"
    )
    lengths = list(map(microseconds, protocol.axes()["tau1_index"].values))
    shortest = 2 * max(down.after + refocusing.before, refocusing.after + down.before)
    timing.require("shortest tau1", min(lengths), shortest, "the pulses")
    # The spacing of the second train, so that both axes see the same T2.
    spacing, step = (echoes[1] - echoes[0] if len(echoes) > 1 else echoes[0]), 2 * system.raster

    @cache
    def place(index: int, store: Piece) -> Placed:
        length = lengths[index]
        count = max(1, min(round(length / spacing), length // shortest))
        tops = [
            length // step * echo // count * step - length - mixing for echo in range(count + 1)
        ]
        turns = [((tops[echo] + tops[echo + 1]) // 2, refocusing) for echo in range(count)]
        return [(tops[0], down), *turns, (-mixing, store)]

    return _Preparation(
        lambda shot: place(int(shot["tau1_index"][0]), stores[shot["shot"][0] % 2]),
        down.before + max(*lengths, shortest) + mixing,
    )
