"""Warnings, errors, progress, feedback and reports as MRD text messages."""

import dataclasses
import json
from collections.abc import Mapping
from typing import Any

from gadgets.feedback import Feedback
from gadgets.runner import Report
from gadgets.stream import Notice, Progress
from mrdio.codec import CLOSE, ERROR, WARNING, encode
from mrdio.messages import Text

_VERSION = 1


@dataclasses.dataclass(frozen=True)
class Start:
    """The first output of a scan: what was asked for, as the server understood it."""

    chain: str
    settings: dict[str, object]
    wishes: dict[str, Any]
    bits: int


@dataclasses.dataclass(frozen=True)
class Failure:
    text: str


Event = Start | Progress | Feedback | Notice | Report | Failure
_KINDS = {"start": Start, "progress": Progress, "feedback": Feedback, "report": Report}


def to_text(event: Event) -> Text:
    if isinstance(event, Notice | Failure):
        return Text((WARNING if isinstance(event, Notice) else ERROR) + event.text)
    return Text(
        to_json({"spinline": _VERSION, "event": type(event).__name__.lower()} | vars(event))
    )


def from_text(message: Text) -> Event | None:
    """Return the event in a text, if any. Fields and events of later versions are passed over."""
    if message.text.startswith(ERROR):
        return Failure(message.text.removeprefix(ERROR))
    if message.text.startswith(WARNING):
        return Notice(message.text.removeprefix(WARNING))
    try:
        fields = json.loads(message.text)
        kind: Any = _KINDS[fields["event"]]
        return kind(
            **{f.name: fields[f.name] for f in dataclasses.fields(kind) if f.name in fields}
        )
    except (ValueError, KeyError, TypeError):
        return None


def farewell(event: Report | Failure) -> bytes:
    """Return the last bytes of a scan."""
    return b"".join([encode(to_text(event)), CLOSE])


def to_json(record: Mapping[str, object]) -> str:
    return json.dumps(record, default=lambda v: v.tolist() if hasattr(v, "tolist") else str(v))
