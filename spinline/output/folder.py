"""Output folders: files appear whole or not at all, and earlier results stay unless asked."""

import itertools
import json
import shutil
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from importlib.metadata import version
from pathlib import Path

from mrdio.errors import InputError

RUN_FORMAT_VERSION = 1
_RESULT_MARKS = ("run.json", "images.h5", "spectrum.npz")


def choose_folder(
    folder: Path | None, default: str, *, overwrite: bool, marks: Sequence[str] = _RESULT_MARKS
) -> Path:
    """Return where results will go: `folder`, or a new one named after `default`.

    Call it before the work, so that a folder holding any of the files `marks` is refused at once.
    """
    if folder is None:
        names = (default if count == 1 else f"{default}-{count}" for count in itertools.count(1))
        return next(path for path in map(Path, names) if not path.exists())
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. Give -o a folder for the results.")
    if not overwrite and any((folder / name).exists() for name in marks):
        raise InputError(
            f"{folder} already holds results. Choose another folder, or add --overwrite."
        )
    return folder


@contextmanager
def staged(folder: Path) -> Iterator[Path]:
    """Yield a hidden folder to write in; on success its entries move into `folder`.

    run.json moves last, so it marks a whole result. The files that an earlier run.json lists
    are removed: a stale map beside fresh ones would pass for part of this result.
    """
    is_new = not folder.exists()
    folder.mkdir(parents=True, exist_ok=True)
    stage = Path(tempfile.mkdtemp(prefix=".partial-", dir=folder))
    try:
        yield stage
        if (stage / "run.json").exists():
            _remove_earlier_result(folder)
        for path in sorted(_files(stage), key=lambda path: path == stage / "run.json"):
            target = folder / path.relative_to(stage)
            target.parent.mkdir(parents=True, exist_ok=True)
            path.replace(target)
    finally:
        shutil.rmtree(stage, ignore_errors=True)
        if is_new and not any(folder.iterdir()):
            folder.rmdir()


def write_run(stage: Path, record: Mapping[str, object]) -> None:
    """Write run.json: `record`, the versions, and the files written so far. Call it last."""
    files = sorted(path.relative_to(stage).as_posix() for path in _files(stage))
    versions = {"format_version": RUN_FORMAT_VERSION, "version": version("spinline")}
    text = json.dumps({**versions, **record, "files": files}, indent=2, default=_plain)
    (stage / "run.json").write_text(text + "\n", encoding="utf-8")


def _plain(value: object) -> object:
    return value.tolist() if hasattr(value, "tolist") else str(value)


def _files(folder: Path) -> list[Path]:
    return [path for path in folder.rglob("*") if path.is_file()]


def _remove_earlier_result(folder: Path) -> None:
    try:
        listed = set(json.loads((folder / "run.json").read_bytes())["files"])
    except (OSError, ValueError, KeyError, TypeError):
        return
    (folder / "run.json").unlink()
    for path in _files(folder):
        if path.relative_to(folder).as_posix() in listed:
            path.unlink()
            if path.parent != folder and not any(path.parent.iterdir()):
                path.parent.rmdir()
