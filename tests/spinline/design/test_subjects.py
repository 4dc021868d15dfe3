"""Trials through the real chain and the real inversion."""

import pickle

import numpy as np
import pytest
from scipy.optimize import curve_fit

from mrdio.errors import InputError
from mrdio.readouts import Readouts
from mrdio.recording import RecordingWriter
from mrdio.standard import Flag
from recon.fourier import to_image
from sequencer.loading import built_in_protocols, from_table, load_protocol
from sequencer.simulation.system import simulate
from spinline.design.phantom import PhantomScan
from spinline.design.planning import plan_study
from spinline.design.study import Design
from spinline.design.subjects import Choices, open_subject
from tests.gadgets.relaxometry.test_images import as_images
from tests.relaxation_scans import ir_scan, ir_signals, two_pool_tissues
from tests.spinline.design.support import read_csv, run, small_protocol
from tests.support import assert_refused, spinline


def record(path, protocol):
    with RecordingWriter(path) as writer:
        for message in simulate(protocol):
            writer.write(message)
    return str(path)


def readouts(messages, *, noise=False):
    batches = [m[m.flagged(Flag.NOISE) == noise] for m in messages if isinstance(m, Readouts)]
    return Readouts.build(
        np.concatenate([batch.data for batch in batches]),
        heads=np.concatenate([batch.heads for batch in batches]),
    )


def test_a_phantom_gets_worse_with_noise(tmp_path):
    subject = PhantomScan(small_protocol(), "small", control=["none"])
    study = plan_study(subject, accelerations=[2], snrs=[30, 1000], trials=1)

    noisy, quiet = run(study, tmp_path).rows

    assert (quiet.cost.shots, quiet.cost.seconds) == (8 * 15 / 2, 60 * 9)
    assert abs(quiet.values(0, "T2", "bias")[0]) < 0.03
    assert noisy.values(0, "T2", "nrmse")[0] > 2 * quiet.values(0, "T2", "nrmse")[0]


def test_a_maps_bound_is_the_scatter_of_plain_fits_to_its_voxels():
    simulation = {"coils": 1, "snr": 100, "tissue": [{"density": 0.8, "t1": 900, "t2": 70}]}
    table = {"kind": "t2map", "tr": 1500, "te": {"first": 10, "last": 120, "count": 8}}
    table |= {"geometry": {"matrix": [40, 40, 1]}, "simulation": simulation}
    subject, design = PhantomScan(from_table(table, folder=None), "t2"), Design(100, "planned", 1)
    (protocol, messages), _ = subject.acquire(design, seed=0)
    scan, kspace = readouts(messages), np.zeros((8, 40, 40), complex)
    kspace[scan.counter("contrast"), scan.counter("kspace_encode_step_1")] = scan.data[:, 0]
    curves = np.abs(to_image(kspace, (1, 2)))[:, 10:30, 10:30].reshape(8, -1).T

    def decay(times, density, t2):
        return density * np.exp(-times / t2)

    fits = [curve_fit(decay, protocol.te.values, curve, (1, 60))[0][1] for curve in curves]

    # The scatter of 400 fits is itself known to 3.5 %.
    assert np.std(fits) / 70 == pytest.approx(subject.facts(design, 0)["bound of T2"], rel=0.1)


@pytest.mark.parametrize("name", built_in_protocols())
def test_every_built_in_protocol_has_designs(name):
    subject = PhantomScan(load_protocol(name), name)

    study = plan_study(subject, accelerations=subject.defaults.accelerations[1:2])

    assert pickle.loads(pickle.dumps(study)).identity() == study.identity()


def test_schemes_change_the_protocol():
    subject = PhantomScan(small_protocol(), "small")

    (_, messages), cost = subject.acquire(Design(500, "lines tr=6000", 3), seed=1)

    assert cost.seconds == 40 * 6
    assert not np.ptp(readouts(messages).counter("kspace_encode_step_1").reshape(40, 10), 1).any()
    with pytest.raises(InputError, match="planned, lines"):
        plan_study(subject, schemes=["spiral"])


@pytest.fixture(scope="module")
def recording(tmp_path_factory):
    path = record(tmp_path_factory.mktemp("scan") / "full.h5", small_protocol())
    return open_subject(path, Choices(control=["none"]))


@pytest.mark.parametrize("scheme", ["centre", "uniform", "lines", "frames"])
def test_a_recording_loses_whole_shots(recording, scheme):
    messages, cost = recording.acquire(Design(1, scheme, 2), seed=3)

    kept = readouts(messages)
    counts = np.zeros((8, 10), int)
    np.add.at(counts, (kept.counter("set"), kept.counter("contrast")), 1)
    assert not np.ptp(counts, axis=1).any()
    assert (cost.shots, cost.readouts, cost.seconds) == (60, len(kept), 60 * 9)
    assert len(kept) == 600
    assert len(readouts(messages, noise=True)) == 16


def test_half_the_snr_doubles_a_recordings_noise(recording):
    own, noisier = (recording.acquire(Design(snr, "lines", 1), seed=0)[0] for snr in (1, 0.5))

    added = readouts(noisier).data - readouts(own).data

    # The simulation's noise is 1 / 500, and its 512 noise samples show it to 2 %.
    assert added.std() == pytest.approx(np.sqrt(3) / 500, rel=0.07)


def test_all_of_a_recording_is_its_own_reference(recording, tmp_path):
    travelled = pickle.loads(pickle.dumps(recording))

    whole, half = run(plan_study(travelled, accelerations=[1, 2], trials=1), tmp_path).rows

    assert whole.values(0, "T1", "nrmse")[0] < 1e-5
    assert 1e-4 < half.values(0, "T1", "nrmse")[0] < 0.15


def test_a_series_of_images_loses_whole_inversion_times(tmp_path):
    tissues = two_pool_tissues(np.random.default_rng(0), count=2)
    series = np.moveaxis(ir_signals(tissues)[np.arange(16).reshape(1, 4, 4) % 2], (3, 4), (0, 1))
    series += np.random.default_rng(1).normal(0, 0.002, series.shape)
    header = ir_scan(0, share=0.01).header
    with RecordingWriter(tmp_path / "images.h5") as writer:
        for message in [header, *as_images(header, series)]:
            writer.write(message)
    subject = open_subject(str(tmp_path / "images.h5"), Choices(chain="relaxometry"))

    (row,) = run(plan_study(subject, accelerations=[2], trials=1), tmp_path).rows

    assert (row.design.scheme, row.cost.shots) == ("frames", round(len(series) / 2))
    assert 0 < row.values(0, "T2", "nrmse")[0] < 0.05
    assert len(subject.methods) == 1  # Images pass the gadget that the control would change.


def test_partial_data_and_a_higher_snr_are_refused(recording, tmp_path):
    with pytest.raises(InputError, match="holds 50% of its grid"):
        open_subject(record(tmp_path / "half.h5", small_protocol(acceleration=2)), Choices())
    with pytest.raises(InputError, match="only be added"):
        plan_study(recording, snrs=[100])


def test_a_table_of_ones_own_has_its_peaks_followed(tmp_path):
    tau1, tau2 = np.meshgrid(np.geomspace(10, 5000, 16), 4.0 * np.arange(1, 81), indexing="ij")
    pools = (0.3, 200, 15), (0.7, 1000, 110)
    signal = sum(f * -np.expm1(-tau1 / t1) * np.exp(-tau2 / t2) for f, t1, t2 in pools)
    signal = 1e7 * (signal + np.random.default_rng(0).normal(0, 1e-3, signal.shape))
    table = np.column_stack([tau1.ravel(), tau2.ravel(), signal.ravel()])
    np.savetxt(tmp_path / "t.csv", table, delimiter=",", header="tau1,tau2,signal", comments="")
    subject = open_subject(str(tmp_path / "t.csv"), Choices(kernels="sr,t2", tr=6000))

    even, points = run(
        plan_study(subject, accelerations=[2], schemes=["even", "points"], trials=1), tmp_path
    ).rows

    assert (even.cost.seconds, points.cost.seconds) == (8 * 6, 16 * 6)
    assert even.values(0, "spectrum", "correlation")[0] > 0.95
    assert abs(even.values(0, "peak2_fraction", "bias")[0]) < 0.02


def test_the_urea_case_is_the_patents_with_any_number_of_workers(tmp_path):
    command = ["design", "urea", "--acceleration", 8, "--scheme", "points", "--trials", 3]
    for workers in (1, 2):
        done = spinline(*command, "--workers", workers, "-o", tmp_path / str(workers))
        assert done.returncode == 0, done.stderr

    for name in ("trials.csv", "summary.csv", "report.html"):
        assert (tmp_path / "1" / name).read_bytes() == (tmp_path / "2" / name).read_bytes()
    rows = [row for row in read_csv(tmp_path / "1/trials.csv") if row["method"] == "completion"]
    assert [row["readouts"] for row in rows] == ["388"] * 3
    assert np.median([float(row["spectrum.correlation"]) for row in rows]) > 0.99
    assert max(abs(float(row["urea_fraction.bias"])) for row in rows) < 0.02
    assert_refused(spinline(*command, "--seed", 1, "-o", tmp_path / "1"), "seed", "--overwrite")
