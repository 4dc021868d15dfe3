"""Frozen dataclasses of settings, filled and checked from TOML, JSON or the command line."""

import dataclasses
import difflib
import math
import types
import typing
from collections.abc import Callable, Iterable, Mapping
from dataclasses import MISSING, dataclass
from pathlib import Path
from typing import Any, Literal, TypeVar

from mrdio.errors import InputError

_Settings = TypeVar("_Settings")
_TRUTHS = {"true": True, "yes": True, "on": True, "1": True}
_TRUTHS |= {"false": False, "no": False, "off": False, "0": False}
UNSET = ("auto", "none", "")


@dataclass(frozen=True)
class About:
    """What a setting means, and the values that it takes."""

    meaning: str = ""
    unit: str = ""
    minimum: float = -math.inf
    maximum: float = math.inf
    load: Callable[[Path], object] | None = None


def setting(
    default: Any,
    meaning: str,
    *,
    unit: str = "",
    minimum: float = -math.inf,
    maximum: float = math.inf,
    load: Callable[[Path], object] | None = None,
) -> Any:
    """Return a dataclass field that documents and bounds a setting.

    Its type is bool, int, float, str, a Literal, a tuple of those, a dataclass of settings, or a
    union. None is written "auto". `dataclasses.MISSING` as the default makes it required. With
    `load`, the user gives a path and the field holds what `load` reads from it.
    """
    about = About(meaning, unit, minimum, maximum, load)
    return dataclasses.field(default=default, metadata={"about": about})


def about(field: dataclasses.Field) -> About:
    """Return the description of a field, which is empty for a plain one."""
    return field.metadata.get("about", About())


def suggestion(word: str, known: Iterable[str]) -> str:
    """Return a sentence that names the nearest of `known` to a mistyped word, then all of them."""
    names = sorted(known)
    nearest = difflib.get_close_matches(word.lower(), names, n=1, cutoff=0.5)
    guess = f"Did you mean '{nearest[0]}'? " if nearest else ""
    return f"{guess}The choices are: {', '.join(names) or 'none'}."


def fill(
    kind: type[_Settings], values: Mapping[str, object], *, owner: str, folder: Path | None
) -> _Settings:
    """Return the dataclass `kind` with `values`, converted from text where needed.

    `owner` prefixes the names in messages. A path given as text is relative to `folder`; None
    refuses it, as befits values from the network. A `Path` object is taken as it is.
    """
    fields = {field.name.lower(): field for field in dataclasses.fields(kind) if field.init}  # type: ignore[arg-type]
    hints = typing.get_type_hints(kind)
    filled = {}
    for key, value in values.items():
        field = fields.get(key.strip().lower())
        if field is None:
            raise InputError(f"There is no setting '{owner}.{key}'. {suggestion(key, fields)}")
        source = _Source(f"{owner}.{field.name}", about(field), folder)
        filled[field.name] = source.read(value, hints[field.name])
    for field in fields.values():
        if field.name not in filled and field.default is field.default_factory is MISSING:
            raise InputError(f"The setting '{owner}.{field.name}' is missing. Give it a value.")
    return kind(**filled)


def describe(hint: Any) -> str:
    """Return the values that a type takes, in words."""
    origin, options = typing.get_origin(hint), typing.get_args(hint)
    if origin in (typing.Union, types.UnionType):
        return " or ".join(map(describe, options))
    if origin is Literal:
        return " or ".join(map(str, options))
    if origin is tuple:
        count = "a list of" if options[-1] is ... else f"a list of {len(options)}"
        return f"{count} values, each {describe(options[0])}"
    words = {bool: "true or false", int: "a whole number", float: "a number", str: "text"}
    return {**words, type(None): "auto"}.get(hint, "a table")


@dataclass(frozen=True)
class _Source:
    """Reads the value of one setting. A value of the wrong form raises TypeError inside."""

    name: str
    about: About
    folder: Path | None

    def read(self, value: object, hint: Any) -> object:
        if self.about.load:
            return self._load(value, self.about.load)
        try:
            return self._convert(value, hint)
        except TypeError:
            raise InputError(
                f"The setting '{self.name}' cannot be {str(value)[:60]!r}. Give {describe(hint)}."
            ) from None

    def _load(self, value: object, load: Callable[[Path], object]) -> object:
        if isinstance(value, Path):
            return load(value)
        if str(value).lower() in UNSET:
            return None
        if self.folder is None:
            raise InputError(
                f"The setting '{self.name}' names a file, which a header or a network client "
                "may not do. Give it with --set in a local replay, or in a chain file."
            )
        return load(self.folder / Path(str(value)).expanduser())

    def _convert(self, value: object, hint: Any) -> object:
        origin, options = typing.get_origin(hint), typing.get_args(hint)
        if origin in (typing.Union, types.UnionType):
            return self._first_fit(value, options)
        if origin is tuple:
            return self._sequence(value, options)
        if isinstance(hint, type) and dataclasses.is_dataclass(hint) and isinstance(value, Mapping):
            return fill(hint, value, owner=self.name, folder=self.folder)
        if hint in (int, float):
            return self._number(value, hint)
        if hint is str and isinstance(value, str):
            return value
        words: Mapping[str, object] = {}
        if origin is Literal:
            words = {str(option).lower(): option for option in options}
        elif hint is bool:
            words = _TRUTHS
        elif hint is type(None):
            words = dict.fromkeys(UNSET)
        if (word := str(value).strip().lower()) not in words:
            raise TypeError
        return words[word]

    def _first_fit(self, value: object, options: tuple) -> object:
        # Text fits anything, so it is tried last.
        for option in sorted(options, key=lambda option: option is str):
            try:
                return self._convert(value, option)
            except TypeError:
                continue
        raise TypeError

    def _sequence(self, value: object, options: tuple) -> tuple:
        if isinstance(value, str):
            value = [word.strip(" '\"") for word in value.strip("[]() ").split(",") if word.strip()]
        items = value if isinstance(value, list | tuple) else [value]
        kinds = options[:1] * len(items) if options[-1] is ... else options
        if len(kinds) != len(items):
            raise TypeError
        return tuple(map(self._convert, items, kinds))

    def _number(self, value: object, kind: type) -> float:
        try:
            number = float(str(value))
        except ValueError:
            raise TypeError from None
        if not math.isfinite(number) or (kind is int and not number.is_integer()):
            raise TypeError
        low, high = self.about.minimum, self.about.maximum
        if not low <= number <= high:
            bound = f"at least {low:g}" if number < low else f"at most {high:g}"
            unit = f" {self.about.unit}".rstrip()
            raise InputError(f"The setting '{self.name}' is {number:g}. Make it {bound}{unit}.")
        return value if type(value) is int and kind is int else kind(number)
