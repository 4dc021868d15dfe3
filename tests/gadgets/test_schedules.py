import pytest

from gadgets.schedules import read_repetition_times
from mrdio.errors import InputError


@pytest.mark.parametrize(
    "text", ["repetition time (s)\n0.012\n0.015\n", "frame,TR\n-,s\n1,0.012\n2,0.015\n"]
)
def test_seconds_become_milliseconds(tmp_path, text):
    (tmp_path / "list.csv").write_text(text)
    assert read_repetition_times(tmp_path / "list.csv") == pytest.approx([12, 15])


@pytest.mark.parametrize(("heading", "words"), [("flip angle (deg)", "in 'deg'"), ("FA", "'fa'")])
def test_flip_angles_are_not_taken_for_repetition_times(tmp_path, heading, words):
    (tmp_path / "list.csv").write_text(f"{heading}\n12\n15\n")
    with pytest.raises(InputError, match=words):
        read_repetition_times(tmp_path / "list.csv")
