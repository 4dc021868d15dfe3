"""Encoding counters: moved to where the chains expect them, and held to the header's limits."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Literal

from mrdio.errors import InputError
from mrdio.header import Header, Limit
from mrdio.readouts import Readouts

Counter = Literal[
    "set", "contrast", "phase", "repetition", "slice", "segment", "average",
    "kspace_encode_step_2",
    "user_0", "user_1", "user_2", "user_3", "user_4", "user_5", "user_6", "user_7",
]  # fmt: skip

STEPS = ("kspace_encode_step_2", "kspace_encode_step_1")  # Along z and y.
# Averages and segments are summed, so a wrong limit for them cannot misplace a readout.
_CHECKED = (*STEPS, "slice", "contrast", "phase", "repetition", "set")


def exchanges(wanted: Mapping[str, str | None]) -> dict[str, str]:
    """Return the source of each counter that changes, given the sources asked for.

    A counter that is displaced takes the place that was vacated, so no two readouts merge.
    """
    sources = {target: source for target, source in wanted.items() if source}
    if len(set(sources.values())) < len(sources):
        raise InputError(
            f"The settings prepare.tau1, tau2 and bin name {', '.join(sources.values())}. "
            "Give each a counter of its own."
        )
    displaced = [name for name in sources if name not in sources.values()]
    vacated = [name for name in sources.values() if name not in sources]
    sources.update(zip(vacated, displaced, strict=True))
    return {target: source for target, source in sources.items() if target != source}


def exchange_counters(readouts: Readouts, sources: Mapping[str, str]) -> Readouts:
    if not sources:
        return readouts
    heads = readouts.heads.copy()
    for target, source in sources.items():
        if target.startswith("user_"):
            heads["idx"]["user"][:, int(target[5:])] = readouts.counter(source)
        else:
            heads["idx"][target] = readouts.counter(source)
    return Readouts(heads, readouts.data, readouts.trajectory)


def with_limits(header: Header, limits: Mapping[str, Limit | None]) -> Header:
    """Return the header with the limits of some counters replaced; None removes one."""
    changes: dict[str, object] = {
        f"encoding/encodingLimits/{name.replace('_encode_', '_encoding_')}": (
            asdict(limit) if limit else []
        )
        for name, limit in limits.items()
        if limit != header.limit(name)
    }
    return header.replacing(changes) if changes else header


def declared_limits(header: Header) -> dict[str, Limit]:
    return {name: limit for name in _CHECKED if (limit := header.limit(name))}


def check_limits(readouts: Readouts, limits: Mapping[str, Limit]) -> None:
    for name, limit in limits.items():
        values = readouts.counter(name)
        outside = values[(values < limit.minimum) | (values > limit.maximum)]
        if len(outside):
            raise InputError(
                f"A readout's counter {name} is {outside[0]}, outside the header's limits of "
                f"{limit.minimum} to {limit.maximum}. Check that the header belongs to this scan, "
                "and correct its encodingLimits or the sequence's labels."
            )
