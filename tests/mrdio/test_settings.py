from dataclasses import MISSING, dataclass
from pathlib import Path
from typing import Literal

import pytest

from mrdio.errors import InputError
from mrdio.text.settings import fill, setting


@dataclass(frozen=True)
class Inner:
    size: int = setting(MISSING, "Size")


@dataclass(frozen=True)
class Example:
    steps: int = setting(10, "Steps", minimum=1, maximum=100)
    alpha: float | Literal["brd"] | None = None
    grid: tuple[float, float] = (1, 2)
    boxes: tuple[Inner, ...] = ()
    fast: bool = False
    label: str = ""
    notes: str | None = setting(None, "Notes", load=Path.read_text)


def filled(folder=None, **values):
    return fill(Example, values, owner="example", folder=folder)


def test_text_is_converted_to_each_type():
    result = filled(Steps="1e2", alpha="BRD", grid="[3, 4.5]", fast="Yes", boxes=[{"size": 2}])

    assert result == Example(100, "brd", (3, 4.5), (Inner(2),), True)
    assert (filled(alpha="0.5").alpha, filled(alpha="auto").alpha) == (0.5, None)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"stpes": 1}, "no setting 'example.stpes'. Did you mean 'steps'"),
        ({"steps": 0}, "at least 1"),
        ({"steps": "101"}, "at most 100"),
        ({"steps": 1.5}, "a whole number"),
        ({"steps": True}, "a whole number"),
        ({"alpha": "nan"}, "a number or brd or auto"),
        ({"grid": [1, 2, 3]}, "a list of 2"),
        ({"boxes": [{}]}, "'example.boxes.size' is missing"),
        ({"notes": "notes.txt"}, "network client may not"),
    ],
)
def test_a_wrong_value_is_refused_with_the_remedy(values, message):
    with pytest.raises(InputError, match=message):
        filled(**values)


def test_a_file_is_read_relative_to_the_folder(tmp_path):
    (tmp_path / "notes.txt").write_text("hello")

    assert filled(tmp_path, notes="notes.txt").notes == "hello"
