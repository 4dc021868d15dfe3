"""The closed loop of an adaptive scan: the chain's feedback decides the shots, and when to stop."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from threading import Condition

import numpy as np

from gadgets.chain import chain_files, load_chain
from gadgets.feedback import Feedback
from gadgets.runner import Report
from gadgets.stream import Message
from mrdio.errors import InputError
from recon.subspace.design import Aim
from sequencer.adaptive import AdaptiveList
from sequencer.link.client import split_into_blocks
from sequencer.protocol import Protocol
from sequencer.shots import Shots

PRECISION = 1.2  # Per cent.
_LONGEST_HOLD = 300.0  # s. After it, a simulated scanner too goes on without feedback.


class ClosedLoop:
    """One thread draws `blocks` for the scanner, and another shows `watch` the chain's output."""

    def __init__(
        self, protocol: Protocol, precision: float | None = None, budget: float | None = None
    ) -> None:
        """`precision` is in per cent, and `budget` is the most scan time in minutes."""
        self._goal = (PRECISION if precision is None else precision) / 100
        if not 0 <= self._goal < 1:
            raise InputError(f"--precision is {precision:g}. Give per cent, from 0 to under 100.")
        if budget is not None and not 0 < budget < 1e7:
            raise InputError(f"--time-budget is {budget:g}. Give a positive number of minutes.")
        self._protocol = protocol
        self.shots = AdaptiveList(protocol, budget and 60 * budget)
        self._history: list[dict[str, object]] = []
        self._changed = Condition()
        self._seen = 0  # Readouts in the latest feedback.
        self._holds = self._is_released = self._is_precise = self._stopped_early = False

    def settings(self, chain: str | Path, *, is_remote: bool) -> dict[str, object]:
        """Return the settings that make `chain` give feedback, or refuse a chain that has none."""
        # A server's own chain is not known here. It refuses these settings if it lacks the gadgets.
        if not is_remote or str(chain).lower() in chain_files():
            loaded = load_chain(chain)
            if not {"project", "uncertainty"} <= {stage.name for stage in loaded.stages}:
                raise InputError(
                    f"The chain '{loaded.name}' gives no feedback, which takes the gadgets project "
                    "and uncertainty. Leave out --adaptive, or use the chain relaxometry or joint."
                )
        preview = self.shots.readouts(self.shots.step)
        return {"project.preview": preview, "uncertainty.feedback": True}

    def blocks(self, *, holds: bool) -> Iterator[Shots]:
        """Yield the shots to play, never waiting for feedback unless it `holds`.

        That is for a simulated scanner without a clock, whose blocks must be played one at a time.
        """
        self._holds = holds
        usual = len(next(split_into_blocks(self._protocol, self._protocol.shots())))
        size = self.shots.step if holds else min(usual, self.shots.step)
        while len(self.shots) < self.shots.budget:
            with self._changed:
                if holds and not self._changed.wait_for(self._has_caught_up, _LONGEST_HOLD):
                    self._is_released = True
            if self._is_precise:
                self._stopped_early = True
                return
            yield self.shots.take(size)

    def watch(self, message: Message) -> None:
        if not isinstance(message, Feedback):
            return
        shots = message.readouts // self.shots.readouts(1)
        self._history.append({"shots": shots, "precision": message.precision})
        if self.shots.is_fair_sample(message.readouts):
            self._is_precise = self._meets_goal(message.precision)
            if not self._is_precise and message.signals:
                lists = message.signals, message.weights, message.powers
                # A scanner that runs on needs shots for as long as the next feedback takes.
                ahead = self.shots.step * (1 if self._holds else 2)
                self.shots.choose(Aim(*(np.array(values, float) for values in lists)), ahead)
        with self._changed:
            self._seen = message.readouts
            self._changed.notify_all()

    def release(self) -> None:
        """Say that no more feedback will come."""
        with self._changed:
            self._is_released = True
            self._changed.notify_all()

    def record(self, report: Report) -> dict[str, object]:
        """Return what run.json says of the loop."""
        return {
            "stopped": "precision" if self._stopped_early else "time budget",
            "precision_asked": self._goal,
            "precision": self._reached(report),
            "time_budget_s": self.shots.budget * self._protocol.shot_time() / 1000,
            "chosen_shots": self.shots.chosen,
            "scanner_held": self._holds,
            "feedback": self._history,
        }

    def describe(self, report: Report) -> str:
        shots, minutes = self.shots, self._protocol.shot_time() / 60_000
        held = " The simulated scanner's clock stood still while the chain worked." * self._holds
        return (
            f"Stopped at the {'precision asked' if self._stopped_early else 'time budget'}, after "
            f"{len(shots):,} of at most {shots.budget:,} shots ({len(shots) * minutes:.3g} of "
            f"{shots.budget * minutes:.3g} min): {self._in_words(report)}.{held}"
        )

    def warnings(self, report: Report) -> list[str]:
        """Return a warning if the scan ended short of the precision asked."""
        if self._stopped_early or self._meets_goal(self._reached(report)):
            return []
        return [
            f"The time budget ran out before a precision of {100 * self._goal:g} % was reached "
            f"({self._in_words(report)}). Raise --time-budget or --precision."
        ]

    def _in_words(self, report: Report) -> str:
        parts = (f"{name} ±{100 * value:.2g} %" for name, value in self._reached(report).items())
        return ", ".join(parts) or "the precision is unknown"

    def _reached(self, report: Report) -> Mapping[str, float]:
        reached = report.settings.get("uncertainty", {}).get("precision")
        return reached if isinstance(reached, dict) else {}

    def _meets_goal(self, precision: Mapping[str, float]) -> bool:
        return bool(precision) and max(precision.values()) < self._goal

    def _has_caught_up(self) -> bool:
        """Whether no preview is due for the shots handed out."""
        unseen = self.shots.readouts(len(self.shots)) - self._seen
        return self._is_released or unseen < self.shots.readouts(self.shots.step)
