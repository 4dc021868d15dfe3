import numpy as np
import pytest

from mrdio.errors import InputError
from mrdio.text.tables import read_table

CLEAN = "tau (s),signal\n0.5,-1200.25\n1.5,3\n2.25,0.004\n"
VALUES = [[0.5, -1200.25], [1.5, 3], [2.25, 0.004]]
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


def read(tmp_path, content, **options):
    path = tmp_path / "table.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_table(path, **options)


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        EUROPEAN,
        EUROPEAN.replace(";", "\t"),
        EUROPEAN.replace(";", "  "),
        EUROPEAN.replace("1200", "1.200"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", "   "),
        CLEAN.replace(",", ", "),
        CLEAN.replace("\n", ",,\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", "\n\n,\n"),
        CLEAN.replace("-1200.25", '"-1,200.25"'),
        CLEAN.replace("-", "\u2212").replace("0.004", "4D-3"),
        CLEAN.replace("tau (s)", "TAU [s]"),
        CLEAN.replace("tau (s),signal", "tau,signal\ns,"),
        CLEAN.replace("tau (s),signal", "tau,signal\ns,-"),
        CLEAN.replace("tau (s),signal", "tau,signal\n[s],[-]\n---,---"),
        CLEAN.replace("signal", "signal\ns,"),
        "# " + CLEAN,
        CLEAN + CLEAN.split("\n")[0] + "\nEnd of data\n",
        "Run 7 of 9\n# 21 degrees, dry\n" + CLEAN,
        "sep=;\n" + EUROPEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-le"),
        ("Größe\n" + CLEAN).encode("cp1252"),
    ],
)
def test_however_it_was_saved_a_table_reads_the_same(tmp_path, content):
    table = read(tmp_path, content)

    assert table.values.tolist() == VALUES
    assert (table.names, table.units) == (("tau", "signal"), ("s", ""))


@pytest.mark.parametrize(
    ("text", "names", "units"),
    [
        ("repetition time (s)\n1\n2\n", ("repetition time",), ("s",)),
        ("Echo time in ms\n1\n2\n", ("echo time",), ("ms",)),
        ("echo time (s) signal\n1 5\n2 6\n", ("echo time", "signal"), ("s", "")),
        ("Our schedule (v2)\n1\n2\n", ("",), ("",)),
    ],
)
def test_a_name_of_several_words_keeps_its_unit(tmp_path, text, names, units):
    table = read(tmp_path, text)
    assert (table.names, table.units) == (names, units)


@pytest.mark.parametrize("spoilt", ["inf\n1\n2", "#DIV/0!\n1\n2", "about 0.5\n1\n2", "1\n2\ninf"])
def test_a_spoilt_end_of_a_list_is_not_taken_for_a_title_or_a_footer(tmp_path, spoilt):
    with pytest.raises(InputError, match=r"line [24]: .* is not a number"):
        read(tmp_path, f"TR (s)\n{spoilt}\n", one_column=True)


def test_complex_values_and_gaps(tmp_path):
    table = read(tmp_path, "1+2j,(3-4j),5\n6.5 - 7i,,nan\n")

    np.testing.assert_array_equal(table.values, [[1 + 2j, 3 - 4j, 5], [6.5 - 7j, np.nan, np.nan]])


def test_a_list_may_have_decimal_commas(tmp_path):
    assert read(tmp_path, "1,5\n2\n3,25\n", one_column=True).values.tolist() == [[1.5], [2], [3.25]]
    assert read(tmp_path, "1,5\n3,25\n").values.tolist() == [[1, 5], [3, 25]]


def test_an_ambiguous_comma_is_asked_about(tmp_path):
    content = "1\t2,500\n2\t1,250\n"

    with pytest.raises(InputError, match=r"line 1.*decimal or a thousands"):
        read(tmp_path, content)
    assert read(tmp_path, content, decimal="point").values[0, 1] == 2500
    assert read(tmp_path, content, decimal="comma").values[0, 1] == 2.5


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("1,2\n3,4x\n5,6\n", "line 2: '4x'"),
        ("1,2x\n3,4\n5,6\n", "line 1: '2x'"),
        ("1,2\n3,4\n5,6x\n", "line 3: '6x'"),
        ("1,2\n3,4\n5\n", "line 3: 1 values"),
        ("", "no rows of numbers"),
        (b"\x89HDF\r\n\x1a\n\0\0\0\0\0\x08\x08\x04", "not a text file"),
    ],
)
def test_a_fault_is_named_with_its_line(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content)
