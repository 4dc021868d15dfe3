"""The finished trials of a study, on disk: a line of JSON for the study, then one for each."""

import json
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from importlib.metadata import version
from pathlib import Path
from typing import BinaryIO

from mrdio.errors import InputError
from spinline.design.study import Cost, Design, Outcome, Study, Trial

JOURNAL_NAME = "trials.jsonl"
JOURNAL_VERSION = 1
_REMEDY = "Choose another folder, or add --overwrite to start afresh."


class Journal:
    def __init__(self, file: BinaryIO, trials: list[Trial]) -> None:
        self._file = file
        self.trials = {(trial.design, trial.number): trial for trial in trials}

    def add(self, trial: Trial) -> None:
        _append(self._file, asdict(trial))
        self.trials[trial.design, trial.number] = trial


@contextmanager
def open_journal(folder: Path, study: Study, *, overwrite: bool) -> Iterator[Journal]:
    """Yield the journal of `study`, with the trials that an earlier run of it finished."""
    path = folder / JOURNAL_NAME
    identity = json.loads(json.dumps({**study.identity(), "spinline": version("spinline")}))
    folder.mkdir(parents=True, exist_ok=True)
    with path.open("a+b") as file:
        _lock(file, folder)
        file.seek(0)
        # What follows the last line end was torn by a kill or a full disk.
        lines = [] if overwrite else file.read().split(b"\n")[:-1]
        trials = _read(lines, identity, path) if lines else []
        if (kept := max((trial.number + 1 for trial in trials), default=0)) > study.trials:
            raise InputError(
                f"{folder} holds a study with {kept} trials of a design, more than the "
                f"{study.trials} asked for. Give --trials {kept} or more. {_REMEDY}"
            )
        file.truncate(sum(len(line) + 1 for line in lines))
        if not lines:
            _append(file, {"format_version": JOURNAL_VERSION, "study": identity})
        yield Journal(file, trials)


def _append(file: BinaryIO, record: dict) -> None:
    file.write(json.dumps(record).encode() + b"\n")
    file.flush()


def _lock(file: BinaryIO, folder: Path) -> None:
    if sys.platform != "win32":
        import fcntl

        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f"A study is running in {folder}. Wait for it, or stop it.") from None


def _read(lines: list[bytes], identity: dict, path: Path) -> list[Trial]:
    try:
        first = json.loads(lines[0])
        found = first["format_version"]
        earlier = dict(first["study"]) if found == JOURNAL_VERSION else {}
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{path} is not the record of a study. {_REMEDY}") from None
    if found != JOURNAL_VERSION:
        raise InputError(
            f"{path} has format version {found}, but this spinline reads {JOURNAL_VERSION}. "
            "Upgrade spinline, or choose another folder."
        )
    for name in {**identity, **earlier}:
        if (before := earlier.get(name)) != (now := identity.get(name)):
            values = f" ({before}, not {now})" if len(f"{before}{now}") < 120 else ""
            raise InputError(
                f"{path.parent} holds a study with another {name}{values}, so it cannot be "
                f"resumed. {_REMEDY}"
            )
    return [trial for trial in map(_trial, lines[1:]) if trial]


def _trial(line: bytes) -> Trial | None:
    """A damaged line is passed over, so its trial runs again."""
    try:
        record = json.loads(line)
        design, cost = Design(**record["design"]), record["cost"] and Cost(**record["cost"])
        outcomes = [Outcome(**outcome) for outcome in record["outcomes"]]
        return Trial(design, record["number"], record["seed"], cost, outcomes)
    except (ValueError, KeyError, TypeError):
        return None
