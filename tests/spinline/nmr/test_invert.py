import json

import numpy as np
import pytest

from mrdio.errors import InputError
from spinline.commands.invert import invert
from spinline.nmr.reading import read_experiment
from tests.recon.relaxometry.support import POOLS, noisy, rexsy, two_pools
from tests.support import assert_refused, spinline


def long_table(path, signal, axes, header, fraction=1.0, seed=0):
    columns = [axis.ravel() for axis in np.meshgrid(*axes, indexing="ij")] + [signal.real.ravel()]
    columns += [signal.imag.ravel()] if np.iscomplexobj(signal) else []
    rows = np.random.default_rng(seed).permutation(signal.size)[: round(fraction * signal.size)]
    np.savetxt(path, np.transpose(columns)[rows], "%.9g", ",", header=header, comments="")
    return path


def results(folder):
    return dict(np.load(folder / "spectrum.npz")), json.loads((folder / "run.json").read_text())


def run(path, folder, **options):
    invert(path, output=folder, overwrite=True, **options)
    return results(folder)


def test_the_command_writes_every_file(tmp_path):
    signal, axes = two_pools(["ir", "t2"], 1.8)
    table = long_table(tmp_path / "table.csv", noisy(signal), axes, "tau1,tau2,signal", 0.25)
    process = spinline("invert", table, "-o", tmp_path / "out")
    assert (process.returncode, process.stderr) == (0, "")
    arrays, record = results(tmp_path / "out")
    assert record["files"] == ["peaks.csv", "spectrum.csv", "spectrum.npz", "spectrum.png"]
    assert record["settings"]["kernels"] == ["ir", "t2"]
    assert record["alpha"] > 0
    # At the heel of the S-curve, smoothing adds up to a third to the noise.
    assert 0.9 < record["relative_residual"] / (5e-4 / np.sqrt(np.mean(signal**2))) < 1.35
    cells = np.loadtxt(tmp_path / "out/spectrum.csv", delimiter=",", skiprows=1)
    np.testing.assert_allclose(cells[:, 2], arrays["spectrum"].ravel(), rtol=1e-6)
    np.testing.assert_allclose(cells[:64, 1], arrays["axis2"], rtol=1e-6)
    peaks = np.loadtxt(tmp_path / "out/peaks.csv", delimiter=",", skiprows=1)
    np.testing.assert_allclose(peaks[:2, [1, 3, 4]], [[0.7, 1100, 140], [0.3, 150, 20]], rtol=0.08)
    assert_refused(spinline("invert", table, "-o", tmp_path / "out"), "--overwrite")


def test_a_missing_file_is_one_message(tmp_path):
    assert_refused(spinline("invert", "absent.csv", cwd=tmp_path), "absent.csv does not exist")


def test_seconds_are_converted_or_suspected(tmp_path):
    signal, (delays,) = two_pools(["ir"])
    table = long_table(tmp_path / "decay.csv", noisy(signal), [delays / 1000], "")
    assert "looks like seconds" in run(table, tmp_path)[1]["warnings"][1]
    record = run(table, tmp_path, kernels="ir", time_unit="s")[1]
    assert record["warnings"] == []
    assert record["geometric_means"] == pytest.approx([150**0.3 * 1100**0.7], rel=0.05)


def test_three_axes(tmp_path):
    kinds = ["sr", "diffusion", "t2"]
    signal, axes = two_pools(kinds)
    header = "tau1,tau2 (s/mm²),tau3,signal"
    table = long_table(tmp_path / "table.csv", noisy(signal), axes, header, 0.1)
    arrays, record = run(table, tmp_path, kernels=",".join(kinds), points=14)
    assert arrays["spectrum"].shape == (14, 14, 14)
    expected = [POOLS[kind][0] ** 0.3 * POOLS[kind][1] ** 0.7 for kind in kinds]
    assert record["geometric_means"] == pytest.approx(expected, rel=0.1)


def test_an_equilibrium_scan_is_matched_by_echo_time(tmp_path):
    signal, axes = two_pools(["ir", "t2"], 1.5)
    table = long_table(tmp_path / "table.csv", noisy(signal), axes, "tau1,tau2,signal", 0.5)
    scan = long_table(tmp_path / "scan.csv", *two_pools(["t2"]), "tau2,signal")
    record = run(table, tmp_path, equilibrium=scan)[1]
    assert record["total_amplitude"] == pytest.approx(0.75, rel=0.02)
    long_table(scan, *two_pools(["t2"]), "tau2,signal", 0.5)
    with pytest.raises(InputError, match="no sample at tau2"):
        run(table, tmp_path, equilibrium=scan)


def test_unflagged_magnitudes_are_suspected(tmp_path):
    signal, axes = two_pools(["ir"])
    table = long_table(tmp_path / "table.csv", np.abs(noisy(signal)), axes, "tau1,signal")
    assert "--magnitude" in run(table, tmp_path, kernels="ir")[1]["warnings"][0]


def test_a_mixing_time_column_gives_the_exchange_rate(tmp_path):
    times, mixing = 8.0 * np.arange(1, 41), np.array([50, 400, 1000])
    signal = noisy(np.stack([rexsy(times, time, 2) for time in mixing]))
    header = "mixing_time (s),tau1,tau2,signal"
    table = long_table(tmp_path / "table.csv", signal, [mixing / 1000, times, times], header, 0.3)
    arrays, record = run(table, tmp_path)
    assert record["exchange"]["rate"] == pytest.approx(2, rel=0.05)
    assert record["exchange"]["rate_ab"] == pytest.approx(1.6, rel=0.05)
    assert arrays["spectra"].shape == (3, 64, 64)
    shares = np.loadtxt(tmp_path / "exchange.csv", delimiter=",", skiprows=1)
    assert np.all(np.diff(shares[:, 2:4], axis=0) > 0)  # The cross peaks grow.
    assert "exchange.png" in record["files"]


def tenths(experiment, full, folder, kernels):
    """The median correlation with `full` of spectra from long tables of a random tenth."""
    axes, scores = [axis.converted("t2", None) for axis in experiment.axes], []
    header = "tau1,tau2,real,imag" if np.iscomplexobj(experiment.signal) else "tau1,tau2,signal"
    for seed in range(7):
        table = long_table(folder / "tenth.csv", experiment.signal, axes, header, 0.1, seed)
        part = run(table, folder, kernels=kernels)[0]["spectrum"]
        scores.append(np.corrcoef(part.ravel(), full["spectrum"].ravel())[0, 1])
    print(f"Correlations of a tenth: {np.sort(scores).round(3)}")
    return np.median(scores)


@pytest.mark.shared
def test_berea_sandstone(shared, tmp_path):
    folder = shared / "data/berea-t1t2"
    full, record = run(folder, tmp_path)
    assert record["relative_residual"] <= 0.012
    assert record["warnings"] == []
    assert tenths(read_experiment(folder), full, tmp_path, "ir,t2") >= 0.98


@pytest.mark.shared
def test_maastricht_stone(shared, tmp_path):
    data, tau1, tau2 = (
        shared / f"data/stone-t2t2/T2T2{name}.dat" for name in ("data2D", "axisB", "axisA")
    )
    full, record = run(data, tmp_path, kernels="t2,t2", tau1=tau1, tau2=tau2)
    row, column = np.unravel_index(full["spectrum"].argmax(), full["spectrum"].shape)
    # The summit of its authors' spectrum (Upen2DTool).
    assert (full["axis1"][row], full["axis2"][column]) == pytest.approx((272, 304), rel=0.2)
    assert record["warnings"] == []
    assert tenths(read_experiment(data, tau1, tau2), full, tmp_path, "t2,t2") >= 0.98


@pytest.mark.shared
def test_sandstone_recovery(shared, tmp_path):
    path = shared / "data/sandstone-ir.csv"
    record = run(path, tmp_path, kernels="ir", time_unit="s")[1]
    assert record["relative_residual"] < 0.01
    # One pool would cross zero at T1 ln(factor); a broad peak does so near its geometric mean's.
    seconds, signal = np.loadtxt(path, delimiter=",").T
    t1 = 1000 * np.interp(0, signal, seconds) / np.log(record["inversion_factor"])
    assert t1 / 1.6 < record["geometric_means"][0] < t1 * 1.6
    assert any("seconds" in text for text in run(path, tmp_path, kernels="ir")[1]["warnings"])
