"""Blocks as a Pulseq file, written by PyPulseq."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pypulseq as pp

from sequencer.hardware import GAMMA, Hardware
from sequencer.pulseq.events import Block, Pulse, Shape, Trapezoid, Wave, Window
from sequencer.pulseq.timing import ADC_RASTER
from sequencer.shots import Shots

LABELS = {"tau1_index": "SET", "tau2_index": "ECO", "bin": "PHS", "ky": "LIN", "kz": "PAR"}
_NAMES = (*LABELS.values(), "NOISE", "REV")
_Labels = tuple[tuple[str, int], ...]


@dataclass(frozen=True)
class Load:
    """What a sequence asks of the hardware. Gradients are lengths of the vector."""

    duration_s: float
    peak_gradient_mT_m: float
    peak_slew_T_m_s: float
    peak_b1_uT: float
    rf_energy_uT2_s: float  # ∫ B1² dt.


def write_sequence(
    blocks: Iterable[Block],
    shots: Shots,
    hardware: Hardware,
    definitions: Mapping[str, object],
    path: Path,
) -> Load:
    """Write `blocks`, labelling each window that is not noise with the next row of `shots`."""
    writer, counts = _Writer(hardware), Counter[Block]()
    for block, labels in _labelled(blocks, shots, hardware.gradient_raster):
        writer.add(block, labels)
        counts[block] += 1
    for key, value in definitions.items():
        writer.sequence.set_definition(key, value)
    # Both options would walk every block again, for minutes on a long scan.
    writer.sequence.write(str(path), remove_duplicates=False, check_timing=False)
    return _load(counts)


def _labelled(
    blocks: Iterable[Block], shots: Shots, raster: int
) -> Iterator[tuple[Block, _Labels]]:
    """A first block sets every label; after it, each window sets those that change."""
    rows = zip(*(shots[name].tolist() for name in LABELS), strict=True)
    state = (0,) * len(_NAMES)
    yield Block(100 * raster), tuple(zip(_NAMES, state, strict=True))
    for block in blocks:
        if not (window := block.window):
            yield block, ()
            continue
        indices = (0,) * len(LABELS) if window.is_noise else next(rows)
        values = (*indices, int(window.is_noise), int(window.is_reversed))
        changes = zip(_NAMES, values, state, strict=True)
        yield block, tuple((name, new) for name, new, old in changes if new != old)
        state = values


class _Writer:
    """Registers each event once, and repeats the row of a block that it has seen."""

    def __init__(self, hardware: Hardware) -> None:
        raster = hardware.gradient_raster * 1e-6
        self._system = pp.Opts(
            # The design keeps the limits; PyPulseq's own check of them is by the axis.
            max_grad=hardware.max_gradient * GAMMA / 1e3 * 1.001,
            max_slew=hardware.max_slew * GAMMA * 1.001,
            grad_raster_time=raster,
            block_duration_raster=raster,
            rf_raster_time=1e-6,
            adc_raster_time=ADC_RASTER * 1e-6,
            rf_dead_time=hardware.rf_dead_time * 1e-6,
            rf_ringdown_time=hardware.rf_ringdown * 1e-6,
            adc_dead_time=hardware.adc_dead_time * 1e-6,
            gamma=GAMMA,
            B0=hardware.field_strength,
        )
        self.sequence = pp.Sequence(self._system, use_block_cache=False)
        self._rows: dict[tuple[Block, _Labels], int] = {}
        self._shapes: dict[Shape, list[int]] = {}
        self._pulse, self._window = cache(self._register_pulse), cache(self._register_window)
        self._gradients, self._label = cache(self._register_gradients), cache(self._register_label)

    def add(self, block: Block, labels: _Labels) -> None:
        sequence, number = self.sequence, self.sequence.next_free_block_ID
        if (first := self._rows.setdefault((block, labels), number)) < number:
            sequence.block_events[number] = sequence.block_events[first]
            sequence.next_free_block_ID += 1
        else:
            events = [pp.make_delay(block.duration * 1e-6), *(self._label(*one) for one in labels)]
            events += self._gradients(block.gradient) if block.gradient else []
            events += [self._pulse(block.pulse)] if block.pulse else []
            events += [self._window(block.window)] if block.window else []
            sequence.add_block(*events)
        sequence.block_durations[number] = block.duration * 1e-6

    def _register_label(self, name: str, value: int) -> SimpleNamespace:
        event = pp.make_label(name, "SET", value)
        event.id = self.sequence.register_label_event(event)
        return event

    def _register_pulse(self, pulse: Pulse) -> SimpleNamespace:
        centre = len(pulse.shape.samples) / 2e6
        event = pp.make_arbitrary_rf(
            pulse.peak * pulse.shape.samples,
            flip_angle=1,
            no_signal_scaling=True,
            delay=pulse.delay * 1e-6,
            freq_offset=pulse.frequency,
            phase_offset=(pulse.phase - 2 * np.pi * pulse.frequency * centre) % (2 * np.pi),
            center=centre,
            use=pulse.use,
            system=self._system,
        )
        if pulse.shape in self._shapes:
            event.shape_IDs = self._shapes[pulse.shape]
        event.id, self._shapes[pulse.shape] = self.sequence.register_rf_event(event)
        if self.sequence.rf_library.type[event.id] != pulse.use[0]:
            raise ValueError(
                f"A pulse for {pulse.use} equals one of another use; change its phase."
            )
        return SimpleNamespace(**{**vars(event), "signal": None, "t": None})

    def _register_window(self, window: Window) -> SimpleNamespace:
        event = pp.make_adc(
            window.samples,
            delay=window.delay * 1e-6,
            dwell=window.dwell * 1e-6,
            freq_offset=window.frequency,
            phase_offset=window.phase % (2 * np.pi),
            system=self._system,
        )
        event.id, _ = self.sequence.register_adc_event(event)
        return event

    def _register_gradients(self, gradient: Trapezoid | Wave) -> list[SimpleNamespace]:
        events, common = [], {"delay": gradient.delay * 1e-6, "system": self._system}
        for axis, channel in enumerate("xyz"):
            if isinstance(gradient, Wave) and (samples := gradient.samples[:, axis]).any():
                event = pp.make_arbitrary_grad(channel, samples, first=0.0, last=0.0, **common)
                event.id, _ = self.sequence.register_grad_event(event)
            elif isinstance(gradient, Trapezoid) and abs(gradient.amplitude[axis]) > 1e-6:
                event = pp.make_trapezoid(
                    channel,
                    amplitude=float(gradient.amplitude[axis]),
                    rise_time=gradient.ramp * 1e-6,
                    flat_time=gradient.flat * 1e-6,
                    **common,
                )
                event.id = self.sequence.register_grad_event(event)
            else:
                continue
            events.append(event)
        return events


def _load(counts: Mapping[Block, int]) -> Load:
    gradient = slew = field = energy = 0.0
    for block, count in counts.items():
        if block.gradient:
            times, values = block.gradient.corners()
            steps = np.linalg.norm(np.diff(values, axis=0), axis=1)
            gradient = max(gradient, np.linalg.norm(values, axis=1).max() * 1e3 / GAMMA)
            slew = max(slew, (steps / np.diff(times)).max() * 1e6 / GAMMA)
        if block.pulse:
            peak, samples = block.pulse.peak * 1e6 / GAMMA, block.pulse.shape.samples
            field = max(field, peak)
            energy += count * peak**2 * np.vdot(samples, samples).real * 1e-6
    seconds = sum(block.duration * count for block, count in counts.items()) / 1e6
    return Load(seconds, float(gradient), float(slew), float(field), float(energy))
