"""What PyPulseq finds in each sequence is what the plan says."""

import csv
import json
import re

import ismrmrd
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mrdio.errors import InputError
from mrdio.header import Header
from sequencer.loading import built_in_protocols, load_protocol
from sequencer.pulseq.export import Playable
from tests.sequencer.pulseq.bloch import areas, read
from tests.sequencer.pulseq.support import changed, spaced, write

GAMMA = 42.577478e6
TRAIN = {"tau2": spaced("t2", 16, 22, 4), "acceleration": 6}
SLICE = {
    "tau2": spaced("t2", 9.013, 36.05, 4),
    "acceleration": 24,
    "geometry": {"matrix": [9, 7, 1]},
}
SLAB = {"geometry": {"matrix": [10, 6, 3]}, "bins": {"count": 3}}
SPIRAL = {"frames": 12, "arms": 6, "acceleration": 3, "geometry": {"matrix": [24, 20, 1]}}
ODD = {"gradient_raster": 4, "dwell": 7.33, "max_gradient": 24, "max_slew": 90, "rf_ringdown": 54}
B_VALUES = {"kernel": "diffusion", "values": [0, 300, 900]}
SMALL = {
    "cartesian": (
        "cartesian",
        {"geometry": {"matrix": [15, 9, 1]}, "calibration": 2, "te": 20.013},
    ),
    "cartesian 3D": (
        "cartesian",
        {"geometry": {"matrix": [8, 5, 4], "fov": [200, 100, 40]}, "calibration": 2},
    ),
    "ir": ("relaxometry", SLICE),
    "ir on other hardware": ("relaxometry", SLICE | {"hardware": ODD}),
    "sr": ("relaxometry", SLICE | {"tau1": spaced("sr", 20, 900, 5, "log"), "acceleration": 5}),
    "t1-d": ("relaxometry", SLICE | {"tau2": B_VALUES, "acceleration": 50}),
    "t1 alone": ("ir-cpmg", {"tau1": None, "tau2": spaced("ir", 10, 900, 4)}),
    "ir-cpmg": ("ir-cpmg", TRAIN),
    "t2-t2": ("t2-t2", TRAIN),
    "d-t2": ("d-t2", TRAIN),
    "t2map": ("t2map", {"geometry": {"matrix": [12, 10, 1]}, "calibration": 2, "acceleration": 3}),
    "msi": ("msi", SLAB | {"acceleration": 3, "train_length": 4}),
    "joint": ("joint", SLAB | {"acceleration": 18, "tau2": spaced("t2", 9, 27, 3)}),
    "mrf": ("mrf", SPIRAL),
    "mrf on other hardware": ("mrf", SPIRAL | {"hardware": ODD, "te": 2.5}),
    "mrf-bssfp": ("mrf-bssfp", SPIRAL),
    "qsm": (
        "qsm",
        {"geometry": {"matrix": [9, 8, 8]}, "calibration": 2, "acceleration": 8, "flip_angle": 40},
    ),
    "dsi": ("dsi", {"geometry": {"matrix": [10, 7, 1]}, "radius": 2, "acceleration": 2}),
}


class Written:
    def __init__(self, protocol, folder):
        self.folder, (self.load, self.protocol) = folder, write(protocol, folder)
        hardware = self.protocol.hardware
        self.sequence = read(
            folder / "sequence.seq",
            grad_raster_time=hardware.gradient_raster * 1e-6,
            block_duration_raster=hardware.gradient_raster * 1e-6,
            rf_dead_time=hardware.rf_dead_time * 1e-6,
            rf_ringdown_time=hardware.rf_ringdown * 1e-6,
            adc_dead_time=hardware.adc_dead_time * 1e-6,
        )
        self.header = Header((folder / "header.xml").read_text())
        self.form = json.loads((folder / "plan.json").read_text())
        with (folder / "shots.csv").open() as file:
            names, *rows = csv.reader(file)
        self.rows = dict(zip(names, np.array(rows, int).T, strict=True))
        k, _, excited, _, times = self.sequence.calculate_kspace()
        start = self.form["noise_scans"] * self.form["noise_samples"]
        self.k = k[:, start:].reshape(3, len(rows), -1)
        self.times, self.excited = times[start:].reshape(len(rows), -1), np.array(excited)

    def check_timing_and_labels(self):
        assert self.sequence.check_timing() == (True, [])
        first = self.sequence.get_block(1)
        assert first.adc is None
        assert {"SET", "ECO", "PHS", "LIN", "PAR"} <= {one.label for one in first.label.values()}
        labels = self.sequence.evaluate_labels(evolution="adc")
        assert labels["NOISE"].tolist() == [1] * 16 + [0] * len(self.times)
        columns = {"SET": "tau1_index", "ECO": "tau2_index", "PHS": "bin", "LIN": "ky", "PAR": "kz"}
        for label, column in columns.items():
            assert np.array_equal(labels[label][16:], self.rows[column])
        assert np.array_equal(
            labels["REV"][16:], self.rows["ky"] % 2 * (self.protocol.kind == "dsi")
        )

    def check_kspace(self):
        space, kept = self.header.encoded, self.form["kept"]
        matrix, fov = (np.array(values)[::-1, None, None] for values in (space.matrix, space.fov))
        steps, planned = self.k[..., :kept] * fov / 1000, np.zeros((3, len(self.times), kept))
        if self.header.trajectory == "spiral":
            planned[:2] = (
                np.load(self.folder / "trajectory.npy")[self.rows["ky"]].transpose(2, 0, 1)
                * matrix[:2]
            )
            ends = self.protocol.trajectory()[self.rows["ky"], -1].T * matrix[:2, 0]
            assert np.abs(planned[:2, :, -1] - ends).max() < 1  # Within a sample of the design.
        else:
            planned += (
                np.array(
                    np.broadcast_arrays(
                        np.arange(kept), self.rows["ky"][:, None], self.rows["kz"][:, None]
                    )
                )
                - matrix // 2
            )
        if self.form["averaged"]:
            planned[0] = 0
        if self.protocol.kind == "dsi":
            planned[0, self.rows["ky"] % 2 == 1] = planned[0, 0, ::-1]
        if self.protocol.kind in ("msi", "joint"):  # The view angle is tilted.
            bins, since = self.protocol.bins, self.times[:, :kept] - self.times[:, [kept // 2]]
            planned[2] += bins.count * bins.spacing * since
        assert np.abs(steps - planned).max() < 0.005  # The file keeps 6 digits.

    def pulses(self, *uses):
        """Return the times of the centres of some pulses."""
        starts = np.cumsum([0, *self.sequence.block_durations.values()])
        blocks = zip(map(self.sequence.get_block, self.sequence.block_events), starts, strict=False)
        return np.array(
            [at + b.rf.delay + b.rf.center for b, at in blocks if b.rf and b.rf.use in uses]
        )

    def since(self, earlier, later):
        """Return the ms from the last of `earlier` to each of `later`."""
        return 1000 * (later - earlier[np.searchsorted(earlier, later) - 1])

    def echoes(self):
        if self.header.trajectory == "spiral":
            return self.times[:, 0]
        return (
            self.times.mean(axis=1)
            if self.form["averaged"]
            else self.times[:, self.form["kept"] // 2]
        )

    def listed(self, name, index):
        return np.array(
            self.header.numbers(f"sequenceParameters/{name}") or self.header.user_numbers(name)
        )[index]


@pytest.fixture(scope="module")
def plans(tmp_path_factory):
    made = {}

    def plan(case):
        if case not in made:
            name, changes = SMALL[case]
            made[case] = Written(changed(name, **changes), tmp_path_factory.mktemp("plan"))
        return made[case]

    return plan


@pytest.mark.parametrize("case", SMALL)
def test_pypulseq_finds_legal_timing_and_the_plans_labels_and_kspace(plans, case):
    plans(case).check_timing_and_labels()
    plans(case).check_kspace()
    ismrmrd.xsd.CreateFromDocument(plans(case).header.xml)
    assert load_protocol(plans(case).folder / "protocol.toml") == plans(case).protocol


@pytest.mark.shared
@pytest.mark.parametrize("name", built_in_protocols())
def test_so_it_does_for_each_built_in_protocol(name, tmp_path):
    written = Written(load_protocol(name), tmp_path)
    written.check_timing_and_labels()
    written.check_kspace()


@pytest.mark.parametrize("name", built_in_protocols())
def test_each_built_in_protocol_is_playable_as_it_stands(name):
    assert Playable.of(load_protocol(name)).header().user_text("pulseq")


@pytest.mark.parametrize("case", SMALL)
def test_the_load_is_that_of_the_file_and_within_the_limits(plans, case):
    plan = plans(case)
    waves = [wave for wave in plan.sequence.waveforms() if wave.size]
    times = np.unique(np.concatenate([wave[0] for wave in waves]).round(9))
    gradients = np.array([np.interp(times, *wave) for wave in waves]) / GAMMA
    peak = 1000 * np.linalg.norm(gradients, axis=0).max()
    slew = (np.linalg.norm(np.diff(gradients), axis=0) / np.diff(times)).max()
    blocks = map(plan.sequence.get_block, plan.sequence.block_events)
    fields = np.abs(np.concatenate([block.rf.signal for block in blocks if block.rf])) * 1e6 / GAMMA
    found = (plan.sequence.duration()[0], peak, slew, fields.max(), np.sum(fields**2) * 1e-6)
    assert tuple(plan.form["load"].values()) == pytest.approx(found, rel=1e-3)
    hardware = plan.protocol.hardware
    assert np.all(
        np.array(found[1:4])
        <= 1.0005 * np.array([hardware.max_gradient, hardware.max_slew, hardware.max_b1])
    )


@pytest.mark.parametrize("case", ["ir", "ir on other hardware", "sr", "ir-cpmg", "joint"])
def test_the_header_holds_the_recovery_times_that_are_played(plans, case):
    plan = plans(case)
    delays = plan.since(plan.pulses("inversion", "saturation"), plan.excited)
    assert delays[plan.rows["shot"]] == pytest.approx(
        plan.listed("TI", plan.rows["tau1_index"]), abs=1e-5
    )
    assert 1000 * np.diff(plan.excited) == pytest.approx(plan.listed("TR", 0), abs=1e-5)


@pytest.mark.parametrize(
    "case", ["cartesian", "ir", "ir on other hardware", "t2-t2", "d-t2", "t2map", "joint", "qsm"]
)
def test_the_header_holds_the_echo_times_that_are_played(plans, case):
    plan = plans(case)
    expected = plan.listed("TE", plan.rows["tau2_index"])
    assert plan.since(plan.excited, plan.echoes()) == pytest.approx(
        expected, abs=6e-4
    )  # RF raster.
    if case != "qsm":
        half = plan.since(plan.pulses("refocusing"), plan.echoes())
        gaps = plan.since(np.sort(np.r_[plan.excited, plan.echoes()]), plan.echoes() - 1e-9)
        assert 2 * half == pytest.approx(gaps, abs=2e-3)


@pytest.mark.parametrize("case", ["mrf", "mrf on other hardware", "mrf-bssfp"])
def test_the_header_holds_the_schedule_that_is_played(plans, case):
    plan, frames = plans(case), np.arange(12)
    assert 1000 * np.diff(plan.excited[:12]) == pytest.approx(plan.listed("TR", frames[:-1]))
    assert plan.since(plan.excited, plan.echoes()) == pytest.approx(plan.listed("TE", 0), abs=6e-4)
    assert plan.since(plan.pulses("inversion"), plan.excited[::12]) == pytest.approx([20, 20])
    assert 1000 * np.diff(plan.excited[::12]) == pytest.approx(plan.protocol.shot_time())
    blocks = map(plan.sequence.get_block, plan.sequence.block_events)
    flips = [360e-6 * abs(b.rf.signal.sum()) for b in blocks if b.rf and b.rf.use == "excitation"]
    assert flips[:12] == pytest.approx(plan.listed("flipAngle_deg", frames), rel=1e-4)


def test_t2_t2_plays_its_first_train_and_its_mixing_time(plans):
    plan = plans("t2-t2")
    tips, starts = plan.pulses("preparation"), np.r_[0, plan.excited[:-1]]
    assert plan.since(tips, plan.excited) == pytest.approx(50)
    lengths = 1000 * (plan.excited - tips[np.searchsorted(tips, starts)]) - 50
    assert lengths[plan.rows["shot"]] == pytest.approx(plan.listed("tau1", plan.rows["tau1_index"]))


@pytest.mark.parametrize("case", ["d-t2", "dsi"])
def test_the_header_holds_the_b_values_that_are_played(plans, case):
    plan, tensors, k = plans(case), [], None
    for block in map(plan.sequence.get_block, plan.sequence.block_events):
        if block.rf:
            is_excited = block.rf.use == "excitation"
            tensors += [np.zeros((3, 3))] * is_excited
            k = (
                -areas(block, [block.rf.delay + block.rf.center])[:, 0]
                if is_excited
                else None
                if k is None
                else -k
            )
        if block.adc or k is None:
            k = None
            continue
        path = k[:, None] + areas(block, (np.arange(200) + 0.5) / 200 * block.block_duration)
        tensors[-1] += (2 * np.pi) ** 2 * path @ path.T * block.block_duration / 200 / 1e6
        k = k + areas(block, [block.block_duration])[:, 0]
    found = np.array(tensors)[plan.rows["shot"]]
    if case == "dsi":
        index = plan.rows["tau2_index"]
        b = plan.listed("diffusion/bvalue", index)
        ways = np.transpose(
            [
                plan.listed(f"diffusion/gradientDirection/{axis}", index)
                for axis in ("rl", "ap", "fh")
            ]
        )
    else:
        b, ways = plan.listed("tau1", plan.rows["tau1_index"]), np.array([[0, 0, 1]])
    # The crushers and the slice gradient add a little of their own.
    assert found == pytest.approx(
        b[:, None, None] * ways[:, :, None] * ways[:, None], rel=0.01, abs=2e-3 * b.max()
    )


def test_snapped_times_are_reported_and_an_even_train_stays_even():
    playable = Playable.of(
        changed("relaxometry", **SLICE | {"tr": 9000.004, "hardware": {"dwell": 9.97}})
    )
    assert playable.program.protocol.tau2.values == (9.02, 18.04, 27.06, 36.08)
    report = "\n".join(playable.moved)
    for words in (
        "9.97 µs is played as 10 µs",
        "36.05 ms is played as 36.08",
        "9000.004 ms is played as 9000 ms",
    ):
        assert words in report


def axis(kernel, *later):
    return lambda time: {"values": [time, *later], **({"kernel": kernel} if kernel else {})}


@pytest.mark.parametrize(
    ("case", "key", "value", "step"),
    [
        ("cartesian", "te", float, 0.02),
        ("cartesian", "tr", float, 0.01),
        ("ir", "tau1", axis("ir", 100, 300, 900), 0.01),
        ("ir", "tau2", axis("t2", 30, 90), 0.02),
        ("ir", "tau2", lambda step: axis("t2", 20 + step, 90)(20), 0.02),
        ("ir", "tr", float, 0.01),
        ("sr", "tau1", axis("sr", 100, 900), 0.01),
        ("t2-t2", "mixing_time", float, 0.01),
        ("t2-t2", "tau1", axis("t2", 10, 20, 30, 40, 50), 0.02),
        ("d-t2", "tau2", axis("t2", 30, 90), 0.02),
        ("t2map", "te", axis(None, 30, 90), 0.02),
        ("msi", "echo_spacing", float, 0.02),
        ("joint", "tau1", axis("ir", 100, 900), 0.01),
        ("mrf", "te", float, 0.01),
        ("mrf", "ti", float, 0.01),
        ("mrf", "tr", axis(None), 0.01),
        ("qsm", "te", axis(None, 11, 20), 0.01),
        ("qsm", "tr", float, 0.01),
        ("dsi", "te", float, 0.02),
        ("dsi", "echo_spacing", float, 0.01),
    ],
)
def test_a_time_that_is_too_short_is_refused_with_the_nearest_legal_one(
    case, key, value, step, tmp_path
):
    def with_time(time):
        return changed(SMALL[case][0], **SMALL[case][1] | {key: value(time)})

    with pytest.raises(InputError, match=key) as refusal:
        Playable.of(with_time(0.02))
    legal = float(re.search(r"at least ([\d.]+) ms", str(refusal.value))[1])
    write(with_time(legal), tmp_path)
    with pytest.raises(InputError, match=f"at least {legal:g} ms"):
        Playable.of(with_time(legal - step))


@pytest.mark.parametrize(
    ("name", "changes", "words"),
    [
        ("msi", {"hardware": {"max_b1": 8}}, "bins.bandwidth at most 12"),
        ("joint", {"hardware": {"max_gradient": 30}}, "hardware.dwell at least 10.2"),
        ("ir-cpmg", {"tau2": spaced("sr", 10, 90, 3)}, "no sequence for the kernels ir, sr"),
        ("t2-t2", {"mixing_time": 0}, "mixing_time is 0 ms"),
    ],
)
def test_what_the_hardware_cannot_do_is_refused(name, changes, words):
    with pytest.raises(InputError, match=words):
        Playable.of(changed(name, **changes))


@settings(max_examples=8)
@given(
    matrix=st.tuples(st.integers(1, 21), st.integers(1, 6), st.integers(1, 3)),
    oversampling=st.integers(1, 2),
    raster=st.sampled_from([2, 4, 10, 20]),
    dwell=st.floats(8, 40),
    slew=st.floats(40, 300),
    dead=st.integers(0, 150),
)
def test_any_hardware_and_matrix_give_a_legal_file(
    tmp_path_factory, matrix, oversampling, raster, dwell, slew, dead
):
    protocol = changed(
        "t2map",
        acceleration=1,
        calibration=0,
        te={"values": [14.111, 29]},
        geometry={"matrix": matrix, "readout_oversampling": oversampling},
        hardware={
            "gradient_raster": raster,
            "dwell": dwell,
            "max_slew": slew,
            "adc_dead_time": dead,
            "rf_dead_time": dead,
        },
    )
    written = Written(protocol, tmp_path_factory.mktemp("any"))
    written.check_timing_and_labels()
    written.check_kspace()
