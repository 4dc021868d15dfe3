"""Describes chains, gadgets and settings in plain text."""

import dataclasses
import inspect
import textwrap
import typing
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from gadgets.chain import Chain, Stage, chain_files, load_chain
from gadgets.registry import gadget_names
from mrdio.text.settings import about, describe

_WIDTH = 100


def describe_chains(only: str | Path | None = None) -> str:
    """Return every built-in chain, or `only` that one, with the settings that it runs with."""
    chains = [load_chain(name) for name in ([only] if only else sorted(chain_files()))]
    described: set[tuple[str, str]] = set()
    sections = ["\n".join(_chain_lines(chain, described)) for chain in chains]
    if not only:
        sections.append(_wrap(f"Gadgets for your own chains: {', '.join(gadget_names())}.", 0))
    return "\n\n".join([*sections, "Change a setting with --set GADGET.KEY=VALUE."])


def _chain_lines(chain: Chain, described: set[tuple[str, str]]) -> Iterator[str]:
    yield _wrap(f"{chain.name}: {chain.description}", 0)
    for stage in chain.stages:
        key = (stage.name, repr(stage.settings()))
        if key in described:
            yield f"  {stage.name}: as above"
            continue
        described.add(key)
        summary = (inspect.getdoc(stage.gadget) or "").split("\n\n")[0]
        yield _wrap(f"{stage.name}: {summary}", 2)
        yield from _setting_lines(stage)


def _setting_lines(stage: Stage) -> Iterator[str]:
    kind: Any = type(stage.gadget)
    hints, values = typing.get_type_hints(kind), stage.settings()
    for field in dataclasses.fields(kind):
        info = about(field)
        takes = "a file" if info.load else describe(hints[field.name])
        assignment = f"{stage.name}.{field.name} = {as_typed(values[field.name])} {info.unit}"
        yield f"    {assignment.rstrip()}"
        yield _wrap(f"{info.meaning.rstrip('.')} ({takes})".strip(), 8)


def as_typed(value: object) -> str:
    if isinstance(value, tuple):
        return f"[{', '.join(map(as_typed, value))}]"
    if isinstance(value, bool):
        return str(value).lower()
    return "auto" if value is None else str(value)


def _wrap(text: str, indent: int) -> str:
    return textwrap.fill(
        text, _WIDTH, initial_indent=" " * indent, subsequent_indent=" " * max(indent, 6)
    )
