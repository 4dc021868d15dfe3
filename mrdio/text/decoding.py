"""Text from files, however an editor or a spreadsheet saved them."""

import codecs
import tomllib
from contextlib import suppress
from pathlib import Path
from typing import Any

from mrdio.errors import InputError

MAX_TEXT_BYTES = 1 << 30
MAX_TOML_BYTES = 1 << 24

# UTF-32 comes first: its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path, limit: int = MAX_TEXT_BYTES) -> str:
    """Return the text of a file of at most `limit` bytes, with "\\n" ending its lines."""
    try:
        if path.stat().st_size > limit:
            raise InputError(
                f"{path} is larger than the {limit >> 20} MiB allowed for such a file. "
                "Check that it is the file you meant."
            )
        text = _decode(path.read_bytes())
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    if "\0" in text:
        raise InputError(f"{path} is not a text file. Save or export it as plain text.")
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def read_toml(path: Path) -> dict[str, Any]:
    """Return the tables of a TOML file."""
    text = read_text(path, MAX_TOML_BYTES)
    try:
        return tomllib.loads(text.replace("\xa0", " "))
    except (ValueError, RecursionError) as error:
        with suppress(ValueError, RecursionError):  # Some Japanese letters end in a backslash.
            return tomllib.loads(path.read_bytes().decode("cp932"))
        raise InputError(
            f"{path} is not valid TOML: {error}. Write text in straight quotes, and numbers with "
            "a decimal point."
        ) from error


def _decode(raw: bytes) -> str:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return raw.decode(encoding, "replace")
    # Unmarked UTF-16 of mostly Latin text has a zero in every other byte.
    for encoding, high_bytes in (("utf-16-le", raw[1:400:2]), ("utf-16-be", raw[:400:2])):
        if high_bytes.count(0) > 0.8 * len(high_bytes):
            return raw.decode(encoding, "replace")
    try:
        return raw.decode()
    except UnicodeDecodeError:
        # Windows code pages agree on digits and separators; only labels can come out wrong.
        return raw.decode("cp1252", "replace")
