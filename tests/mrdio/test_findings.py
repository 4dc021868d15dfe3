"""Input that once got past a parser with something other than a result or an `InputError`."""

from mrdio.text.decoding import read_toml


def test_toml_in_the_japanese_code_page(tmp_path):
    (tmp_path / "chain.toml").write_bytes('description = "表ギ"'.encode("cp932"))
    assert read_toml(tmp_path / "chain.toml") == {"description": "表ギ"}
