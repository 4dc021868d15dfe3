"""What the trials of a study add up to."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from recon.design.statistics import PairedTest, least_success_rate, paired_fisher_test
from spinline.design.study import Cost, Design, Outcome, Study, Trial
from spinline.design.targets import Target

SHARE = 0.9  # Of a design's trials, which must meet every target.
_MEASURES = {"nrmse": "NRMSE", "rmse": "RMSE"}


@dataclass(frozen=True)
class Row:
    """One design and its trials."""

    design: Design
    trials: list[Trial]
    cost: Cost | None  # The median.
    met: int  # Trials in which the method met every target.

    def __str__(self) -> str:
        design = self.design
        return f"{design.acceleration:g}-fold, scheme {design.scheme}: {cost_name(self.cost)}"

    @property
    def passes(self) -> bool:
        return self.met >= SHARE * len(self.trials)

    @property
    def length(self) -> tuple[float, float]:
        """Orders designs from the shortest."""
        if self.cost is None:
            return np.inf, np.inf
        return self.cost.seconds or self.cost.shots, self.cost.readouts

    def outcomes(self, method: int) -> list[Outcome]:
        return [trial.outcomes[method] for trial in self.trials if method < len(trial.outcomes)]

    def failed(self, method: int) -> int:
        return sum(bool(outcome.failure) for outcome in self.outcomes(method))

    def warned(self, method: int) -> int:
        return sum(bool(outcome.warnings) for outcome in self.outcomes(method))

    def values(self, method: int, quantity: str, measure: str) -> NDArray:
        found = (outcome.values.get(quantity, {}) for outcome in self.outcomes(method))
        return np.array([values[measure] for values in found if measure in values])

    def pairs(self, quantity: str) -> NDArray:
        """Return the correlations of the method and the control, (2, trial), where both worked."""
        found = (
            [outcome.values.get(quantity, {}).get("correlation") for outcome in trial.outcomes]
            for trial in self.trials
        )
        return np.reshape([p for p in found if len(p) == 2 and None not in p], (-1, 2)).T

    def test(self, quantity: str) -> PairedTest | None:
        return paired_fisher_test(*self.pairs(quantity))


class Findings:
    def __init__(self, study: Study, trials: list[Trial], targets: Sequence[Target]) -> None:
        self.study, self.trials, self.targets = study, trials, targets
        by_design = defaultdict(list)
        for trial in trials:
            by_design[trial.design].append(trial)
        self.rows = [_row(design, own, targets) for design, own in by_design.items()]
        self.snrs = list(dict.fromkeys(design.snr for design in by_design))
        outcomes = [outcome for trial in trials for outcome in trial.outcomes]
        self.units = {name: unit for one in outcomes for name, unit in one.units.items()}
        pairs = ((q, m) for one in outcomes for q, values in one.values.items() for m in values)
        self.measures = list(dict.fromkeys(pairs))
        first = next((outcome for outcome in outcomes if not outcome.failure), None)
        self.limited: dict[tuple[str, str], list[float]] = {}  # The targets' limits on a measure.
        for target in targets:
            for pair in target.errors(first) if first else ():
                self.limited.setdefault(pair, []).append(target.limit)

    def at(self, snr: float) -> list[Row]:
        return [row for row in self.rows if row.design.snr == snr]

    def shortest(self, snr: float) -> Row | None:
        passing = (row for row in self.at(snr) if row.passes)
        return min(passing, key=lambda row: row.length, default=None)

    def snr_name(self, snr: float) -> str:
        if not self.study.subject.is_measured:
            return f"SNR {snr:g}"
        return "the data's own SNR" if snr == 1 else f"{snr:g} × the data's SNR"

    def scale(self, quantity: str, measure: str) -> tuple[float, str]:
        """Return the factor and the unit in which people read a measure."""
        if measure == "correlation":
            return 1, ""
        if measure == "nrmse" or quantity not in self.units:
            return 100, "%"
        return (1, self.units[quantity]) if self.units[quantity] else (100, "% points")

    def label(self, quantity: str, measure: str) -> str:
        unit = self.scale(quantity, measure)[1]
        words = " ".join(_MEASURES.get(word, word) for word in measure.split("_"))
        return f"{quantity.replace('_', ' ')} {words}" + (f" ({unit})" if unit else "")

    def verdict(self, snr: float) -> str:
        row, wanted = self.shortest(snr), " and ".join(target.text for target in self.targets)
        if row is None:
            best = max(self.at(snr), key=lambda row: (row.met, row.length))
            return (
                f"At {self.snr_name(snr)}, no design that was tried meets {wanted} in "
                f"{100 * SHARE:.0f} % of its trials; the most is {best.met} of "
                f"{len(best.trials)}. Try a lower acceleration, a higher SNR or a looser target."
            )
        count = len(row.trials)
        text = (
            f"At {self.snr_name(snr)}, the shortest design that meets {wanted} is {row}. "
            f"It did so in {row.met} of {count} trials, so its chance is at least "
            f"{100 * least_success_rate(row.met, count):.0f} % (95 % confidence)."
        )
        if row.length == min(other.length for other in self.at(snr)):
            text += " Nothing shorter was tried."
        if row.warned(0):
            text += f" The reconstruction warned in {row.warned(0)} of its trials."
            quiet = [other for other in self.at(snr) if other.passes and not other.warned(0)]
            if quiet:
                safer = min(quiet, key=lambda other: other.length)
                text += f" The shortest with no warning is {safer}."
        return text

    def summary(self) -> list[str]:
        """Return a few lines for a terminal."""
        lines = [
            f"{method}: {sum(len(row.outcomes(at)) for row in self.rows)} trials, "
            f"{sum(row.warned(at) for row in self.rows)} warned, "
            f"{sum(row.failed(at) for row in self.rows)} failed"
            for at, method in enumerate(self.study.subject.methods)
        ]
        return lines + [self.verdict(snr) for snr in self.snrs]

    def troubles(self) -> list[tuple[str, str, int, str]]:
        """Return each kind of failure or warning: which, the method, its count, an example."""
        alike = defaultdict(list)
        for trial in self.trials:
            for method, outcome in zip(self.study.subject.methods, trial.outcomes, strict=False):
                texts = [("failed", outcome.failure)] if outcome.failure else []
                for kind, text in texts + [("warned", text) for text in outcome.warnings]:
                    alike[kind, method, re.sub(r"[\d.]+", "", text)].append(text)
        return sorted((kind, by, len(texts), texts[0]) for (kind, by, _), texts in alike.items())


def duration(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.3g} s"
    return f"{seconds / 60:.3g} min" if seconds < 6000 else f"{seconds / 3600:.3g} h"


def cost_name(cost: Cost | None) -> str:
    if cost is None:
        return "no data"
    shots = f"{cost.shots:,} shot{'s' * (cost.shots != 1)}"
    return f"{shots}, {duration(cost.seconds)}" if cost.seconds else shots


def _row(design: Design, trials: list[Trial], targets: Sequence[Target]) -> Row:
    costs = sorted((t.cost for t in trials if t.cost), key=lambda c: (c.shots, c.readouts))
    met = sum(all(target.is_met(trial.outcomes[0]) for target in targets) for trial in trials)
    return Row(design, trials, costs[len(costs) // 2] if costs else None, met)
