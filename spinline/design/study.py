"""What a study is made of, and one trial of it."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gadgets.runner import USER_ERRORS


@dataclass(frozen=True, order=True)
class Design:
    snr: float
    scheme: str
    acceleration: float


@dataclass(frozen=True)
class Cost:
    shots: int
    readouts: int
    seconds: float | None  # None if the time from shot to shot is not known.


@dataclass
class Outcome:
    """What one method made of one trial's data."""

    values: dict[str, dict[str, float]] = field(default_factory=dict)  # By quantity and measure.
    units: dict[str, str] = field(default_factory=dict)  # Where errors are not shares of the truth.
    warnings: list[str] = field(default_factory=list)
    failure: str | None = None


@dataclass(frozen=True)
class Trial:
    design: Design
    number: int
    seed: int
    cost: Cost | None  # None if there were no data.
    outcomes: list[Outcome]  # The method's, then the control's if it ran.


@dataclass(frozen=True)
class Defaults:
    snr: float
    schemes: tuple[str, ...]
    accelerations: tuple[float, ...]
    trials: int
    control_trials: int | None = None  # Fewer, for a slow control.


class Subject(ABC):
    """Something to undersample. It travels to the workers once `facts` has seen every design."""

    title: str
    reference: str  # What the errors are taken against.
    methods: tuple[str, ...]  # The method's name, then the control's if there is one.
    defaults: Defaults
    notes: list[str]  # What a reader of the report must know.
    warnings: tuple[str, ...] = ()  # About the full data.
    is_measured = False  # If so, `Design.snr` is a share of the data's own.

    @abstractmethod
    def identity(self) -> dict[str, object]:
        """Return all that the results depend on, as JSON can hold it."""

    @abstractmethod
    def facts(self, design: Design, seed: int) -> dict[str, float]:
        """Return what is known of a design without trials, or raise `InputError` to refuse it."""

    @abstractmethod
    def acquire(self, design: Design, seed: int) -> tuple[Any, Cost]:
        """Return one trial's data, and what they cost."""

    @abstractmethod
    def measure(self, data: Any, method: int) -> Outcome:
        """Reconstruct `data` by one of `methods`, and compare the result with the reference."""


@dataclass(frozen=True)
class Study:
    subject: Subject
    facts: dict[Design, dict[str, float]]  # Its keys are the designs.
    trials: int
    control_trials: int | None  # The control runs in the first so many; None for all.
    seed: int

    def tasks(self) -> Iterator[tuple[Design, int]]:
        return ((design, number) for number in range(self.trials) for design in self.facts)

    def identity(self) -> dict[str, object]:
        """Return what a resumed study must share with this one. Trials may be added."""
        axes = {
            name: sorted({getattr(design, name) for design in self.facts})
            for name in ("acceleration", "snr", "scheme")
        }
        control = {"methods": self.subject.methods, "control_trials": self.control_trials}
        return {**self.subject.identity(), **axes, **control, "seed": self.seed}


def trial_seed(seed: int, number: int) -> int:
    """All designs share a trial's seed, so their differences are not drowned by chance."""
    return int(np.random.SeedSequence([seed, number]).generate_state(1)[0])


def run_trial(study: Study, task: tuple[Design, int]) -> Trial:
    """Any error becomes the trial's failure, which is a finding about the design."""
    (design, number), subject = task, study.subject
    seed = trial_seed(study.seed, number)
    has_control = study.control_trials is None or number < study.control_trials
    methods = range(len(subject.methods) if has_control else 1)
    try:
        data, cost = subject.acquire(design, seed)
    except USER_ERRORS as error:
        return Trial(design, number, seed, None, [Outcome(failure=str(error)) for _ in methods])
    return Trial(design, number, seed, cost, [_attempt(subject, data, one) for one in methods])


def _attempt(subject: Subject, data: object, method: int) -> Outcome:
    try:
        outcome = subject.measure(data, method)
    except (*USER_ERRORS, ArithmeticError, ValueError) as error:
        if isinstance(error.__cause__, MemoryError):  # The machine's fault, not the design's.
            raise error.__cause__ from None
        return Outcome(failure=str(error) or type(error).__name__)
    for quantity, values in outcome.values.items():
        if not np.isfinite(list(values.values())).all():
            return Outcome(warnings=outcome.warnings, failure=f"{quantity} is not finite.")
    return outcome
