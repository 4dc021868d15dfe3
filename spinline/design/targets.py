"""The error that a user will put up with."""

import re
from dataclasses import dataclass

from mrdio.errors import InputError
from mrdio.text.settings import suggestion
from spinline.design.study import Outcome

_FORM = r"(?:([\w-]+?)(?:\.(\w+))?\s*=)?\s*((?:\d+\.?\d*|\.\d+)(?:e-?\d+)?)\s*(%?)"


@dataclass(frozen=True)
class Target:
    text: str  # As typed.
    quantity: str | None  # None for every one that has a main error.
    measure: str | None
    limit: float

    @classmethod
    def parse(cls, text: str) -> "Target":
        match = re.fullmatch(_FORM, text.strip().lower()) if len(text) < 200 else None
        if not match or float(match[3]) == 0:
            raise InputError(
                f"--target is {text[:80]!r}. Give a positive error, as in 5%, T2=3%, "
                "T2.bias=1% or spectrum.correlation=0.99."
            )
        return cls(text.strip(), match[1], match[2], float(match[3]) / (100 if match[4] else 1))

    def errors(self, outcome: Outcome) -> list[tuple[str, str]]:
        """Return the quantities and measures that this target limits."""
        if outcome.failure:
            return []
        names = {name.lower(): name for name in outcome.values}
        if self.quantity and self.quantity not in names:
            raise InputError(
                f"--target {self.text} names a quantity that this study does not measure. "
                f"{suggestion(self.quantity, outcome.values)}"
            )
        # A spectrum's shape mostly shows the smoothing, so it counts only when it is named.
        every = [name for name in outcome.values if name != "spectrum"]
        chosen = [names[self.quantity]] if self.quantity else every
        pairs = [(name, self.measure or main_error(outcome, name)) for name in chosen]
        for name, measure in pairs:
            if measure not in outcome.values[name]:
                raise InputError(
                    f"--target {self.text} names a measure that {name} does not have. "
                    f"{suggestion(measure, outcome.values[name])}"
                )
            if self.limit >= 1 and (measure == "nrmse" or not outcome.units.get(name)):
                raise InputError(
                    f"--target {self.text} stands for {self.limit:.0%}. Give less than 100%, "
                    "as in 5% or 0.05."
                )
        return pairs

    def is_met(self, outcome: Outcome) -> bool:
        def holds(quantity: str, measure: str) -> bool:
            value = outcome.values[quantity][measure]
            return value >= self.limit if measure == "correlation" else abs(value) <= self.limit

        return not outcome.failure and all(holds(*pair) for pair in self.errors(outcome))


def main_error(outcome: Outcome, quantity: str) -> str:
    """A map's error is its NRMSE, a map of fractions' its RMSE, and a single number's its bias."""
    is_fraction = outcome.units.get(quantity) == ""
    order = ("rmse", "bias") if is_fraction else ("nrmse", "bias")
    return next(name for name in order if name in outcome.values[quantity])
