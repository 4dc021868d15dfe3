"""Input that once got past a parser with something other than a result or an `InputError`."""

import pytest

from mrdio.errors import InputError
from mrdio.text.decoding import read_toml
from mrdio.text.tables import read_table


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"s\rNA", "no rows of numbers"),
        (b'1,"' + b"x" * 200_000 + b"\n2,3", "not a number"),
    ],
    ids=["no column of numbers", "an open quote"],
)
def test_a_table_is_refused(tmp_path, content, words):
    (tmp_path / "table.csv").write_bytes(content)
    with pytest.raises(InputError, match=words):
        read_table(tmp_path / "table.csv")


@pytest.mark.parametrize(
    ("text", "value"),
    [("1.5e308+1.5e308j", 1.5e308 + 1.5e308j), ("a" + " " * 200_000 + "b\n1", 1), ("9\r\x1e\n", 9)],
    ids=["a modulus past the largest float", "a long run of spaces", "a blank of control codes"],
)
def test_a_table_is_read(tmp_path, text, value):
    (tmp_path / "table.csv").write_text(text)
    assert read_table(tmp_path / "table.csv").values.tolist() == [[value]]


def test_toml_in_the_japanese_code_page(tmp_path):
    (tmp_path / "chain.toml").write_bytes('description = "表ギ"'.encode("cp932"))
    assert read_toml(tmp_path / "chain.toml") == {"description": "表ギ"}
