import numpy as np
import pytest

from mrdio.errors import InputError
from spinline.nmr.reading import read_experiment

TAU1, TAU2 = np.geomspace(1, 1000, 4), 0.5 * np.arange(1, 10)
SIGNAL = np.outer(1 - 2 * np.exp(-TAU1 / 50), np.exp(-TAU2 / 3)) * np.exp(0.4j)
ACQU = """experiment = "T1IRT2"
echoTime = 500
nrEchoes = 9
tauSteps = 4
minTau = 1
maxTau = 1000
"""


def save(path, values, header="", delimiter=","):
    np.savetxt(path, values, delimiter=delimiter, header=header, comments="")
    return path


def times(experiment):
    return [axis.converted("t2", None) for axis in experiment.axes]


@pytest.mark.parametrize("separator", [",", " ", "\t"])
@pytest.mark.parametrize(
    ("line", "delays"),
    [
        ('logspace = "yes"', [1, 10, 100, 1000]),
        ('logspace = "no"', [1, 334, 667, 1000]),
        ("tauList = [1,5,70,1000]", [1, 5, 70, 1000]),
    ],
)
def test_spinsolve_folder(tmp_path, separator, line, delays):
    (tmp_path / "acqu.par").write_text(ACQU + line)
    data = save(tmp_path / "T1IRT2.dat", SIGNAL.view(float), delimiter=separator)
    for path in (tmp_path, tmp_path / "acqu.par", data):
        experiment = read_experiment(path)
        assert experiment.kernels == ("ir", "t2")
        np.testing.assert_allclose(experiment.signal, SIGNAL)
        np.testing.assert_allclose(np.concatenate(times(experiment)), np.r_[delays, TAU2])


def test_spinsolve_delays_in_a_file_and_a_row_cut_off(tmp_path):
    (tmp_path / "acqu.par").write_text(ACQU)
    save(tmp_path / "data.csv", SIGNAL.view(float))
    with pytest.raises(InputError, match="logspace"):
        read_experiment(tmp_path)
    save(tmp_path / "delays.txt", [2, 3, 5, 8])
    assert times(read_experiment(tmp_path))[0].tolist() == [2, 3, 5, 8]
    save(tmp_path / "data.csv", SIGNAL.view(float)[:3])
    with pytest.raises(InputError, match="3 rows of 18"):
        read_experiment(tmp_path)


def test_spinsolve_cpmg_with_its_times(tmp_path):
    (tmp_path / "acqu.par").write_text(ACQU.replace("T1IRT2", "T2"))
    save(tmp_path / "data.csv", np.c_[TAU2 / 1000, SIGNAL[0].real, SIGNAL[0].imag])
    experiment = read_experiment(tmp_path)
    np.testing.assert_allclose([experiment.signal, *times(experiment)], [SIGNAL[0], TAU2])


@pytest.mark.parametrize("stored", [SIGNAL, SIGNAL.T, SIGNAL.view(float), SIGNAL.view(float).T])
def test_matrix_either_way_round(tmp_path, stored):
    rows = save(tmp_path / "rows", TAU1 / 1000, "tau1 (s)")
    columns = save(tmp_path / "columns", TAU2[None])
    experiment = read_experiment(save(tmp_path / "matrix", stored), rows, columns)
    np.testing.assert_allclose(experiment.signal, SIGNAL)
    np.testing.assert_allclose(np.concatenate(times(experiment)), np.r_[TAU1, TAU2])


FIRST, SECOND = (axis.ravel() for axis in np.meshgrid(TAU1, TAU2, indexing="ij"))
REAL, IMAGINARY = SIGNAL.real.ravel(), SIGNAL.imag.ravel()


@pytest.mark.parametrize(
    ("header", "columns"),
    [
        ("tau1,tau2,signal", [FIRST, SECOND, REAL]),
        ("", [FIRST, SECOND, REAL]),
        ("", [FIRST, SECOND, REAL, IMAGINARY]),
        ("TI,TE,S", [FIRST, SECOND, REAL]),
        ("Signal,Tau_2 [µs],tau1 (s),scan", [REAL, 1000 * SECOND, FIRST / 1000, np.arange(36)]),
        ("tau1,tau2,real,imag", [FIRST, SECOND, REAL, IMAGINARY]),
    ],
)
def test_long_table(tmp_path, header, columns):
    experiment = read_experiment(save(tmp_path / "table", np.transpose(columns), header))
    np.testing.assert_allclose([*times(experiment), experiment.signal.real], [FIRST, SECOND, REAL])


def test_three_columns_without_repeats_are_a_complex_decay(tmp_path):
    path = save(tmp_path / "decay", np.c_[TAU2, SIGNAL[-1].real, SIGNAL[-1].imag])
    np.testing.assert_allclose(read_experiment(path).signal, SIGNAL[-1])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("tau1,signal\n1,5\n-2,4\n3,3", "line 3: tau1"),
        ("tau1,tau2\n1,5\n2,4\n3,3", "not clear"),
        ("1\n2\n3", "no times"),
        ("about 1.5,5\n2,4\n3,3", "line 1"),
        ("1,5\n2,4\n3,3\n#DIV/0!,2", "line 4"),
        ("tau1,signal,amplitude\n1,5,5\n2,4,4\n3,3,3", "mean the same"),
    ],
)
def test_unclear_tables_are_refused(tmp_path, text, words):
    (tmp_path / "table").write_text(text)
    with pytest.raises(InputError, match=words):
        read_experiment(tmp_path / "table")


def test_bracketed_negatives_and_full_width_digits(tmp_path):
    (tmp_path / "table").write_text("０．５,(4.5)\n2,1\n3,3", encoding="utf-8")
    experiment = read_experiment(tmp_path / "table")
    np.testing.assert_equal([*times(experiment), experiment.signal], [[0.5, 2, 3], [-4.5, 1, 3]])
