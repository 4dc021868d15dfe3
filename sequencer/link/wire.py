"""The scanner protocol's messages: a JSON object, and after `acquisitions` a frame of MRD bytes."""

import json
from typing import Any, TypeVar

import numpy as np

from mrdio.errors import InputError
from mrdio.shot_columns import COUNTERS
from sequencer.shots import MAX_INDEX, Shots

NAME = "spinline-scanner"
VERSION = 1
MAX_JSON_BYTES = 64 << 20
MAX_FRAME_BYTES = 512 << 20
MAX_BLOCK_READOUTS = 1 << 20

_Value = TypeVar("_Value")
_WORDS = {int: "a whole number", str: "text", list: "a list", dict: "an object"}


def pack(kind: str, **fields: object) -> bytes:
    return json.dumps({"type": kind, **fields}, separators=(",", ":"), allow_nan=False).encode()


def unpack(frame: bytes) -> dict[str, Any]:
    try:
        message = json.loads(frame) if len(frame) <= MAX_JSON_BYTES else None
    except (ValueError, RecursionError):
        message = None
    if not (isinstance(message, dict) and isinstance(message.get("type"), str)):
        raise InputError(
            f'A message is not a JSON object with a "type": it starts with {frame[:40]!r}. '
            f"Check that the other end speaks the protocol {NAME}."
        )
    return message


def take(message: dict[str, Any], name: str, kind: type[_Value]) -> _Value:
    """Return a field that a message must have."""
    value = message.get(name)
    if type(value) is not kind:
        raise InputError(
            f"The field '{name}' of a '{message['type'][:40]}' message is {str(value)[:40]}. "
            f"Send {_WORDS[kind]}."
        )
    return value


def shots_to_json(shots: Shots) -> list[dict[str, object]]:
    return [
        {"shot": int(shot["shot"][0]), **{name: shot[name].tolist() for name in COUNTERS}}
        for shot in shots.blocks()
    ]


def shots_from_json(entries: list) -> Shots:
    tables = [_shot_table(entry) for entry in entries]
    if not 0 < sum(map(len, tables)) <= MAX_BLOCK_READOUTS:
        raise InputError(f"A block is empty or too long. Send 1 to {MAX_BLOCK_READOUTS} readouts.")
    return Shots(np.concatenate(tables))


def _shot_table(entry: Any) -> np.ndarray:
    try:
        number, indices = entry["shot"], np.array([entry[name] for name in COUNTERS])
        is_valid = type(number) is int and 0 <= number < 2**31 and indices.ndim == 2
        is_valid &= indices.dtype.kind == "i" and 0 <= indices.min() <= indices.max() <= MAX_INDEX
    except (KeyError, TypeError, ValueError):
        is_valid = False
    if not is_valid:
        raise InputError(
            f"A shot cannot be read: {str(entry)[:80]}. Give its number as 'shot', and "
            f"{', '.join(COUNTERS)} as lists of one length, with indices from 0 to {MAX_INDEX}."
        )
    return np.column_stack([np.full(indices.shape[1], number), indices.T]).astype(np.int32)
