"""Scans as other programs store them: each file gives the clean one's maps, or names its fault."""

import h5py
import numpy as np
import pytest

from mrdio import Flag, InputError, RecordingWriter, read_recording
from mrdio.codec import CLOSE, encode
from spinline import reconstruct, write_result
from tests.relaxation_scans import TE, TI, Scan, ir_scan
from tests.scans import edited, lines, noise_scans, phantom_kspace, scan_header
from tests.support import complex_noise

SHAPE = (1, 24, 20)
COMPARED = ("magnitude", "T1", "T2", "short_fraction")
DIRECTIONS = {"read_dir": (1, 0, 0), "phase_dir": (0, 1, 0), "slice_dir": (0, 0, 1)}


def store(path, header, *batches):
    with RecordingWriter(path) as writer:
        for message in (header, *batches):
            writer.write(message)
    return path


@pytest.fixture(scope="module", params=["cartesian", "relaxometry"])
def clean(request, tmp_path_factory):
    """A scan with the usual flags and directions, and its result."""
    if request.param == "cartesian":
        noise = noise_scans(np.random.default_rng(0), 1e-3 * np.eye(4), 16, SHAPE[2])
        scan = Scan(scan_header(SHAPE), noise, lines(phantom_kspace(SHAPE)), None)
    else:
        scan = ir_scan(0, ti=TI[::2], te=TE[::2], share=0.5)
    scan.header = scan.header.with_user({"chain": request.param})
    scan.readouts = edited(scan.readouts, **DIRECTIONS)
    scan.readouts.heads["flags"][[0, -1]] = 1 << 6, 1 << 7 | 1 << 24  # First and last.
    path = store(tmp_path_factory.mktemp("clean") / "scan.h5", *scan.messages)
    result = reconstruct(read_recording(path))
    if scan.truth:
        np.testing.assert_array_less(scan.errors(maps(result)), 0.05)
    return scan, result


def maps(result):
    quantities = {image.meta["Quantity"]: image.data[0] for image in result.images}
    return {name: values for name, values in quantities.items() if name in COMPARED}


def readouts(change):
    """A fault that replaces the image data by the batches that `change` returns."""
    return lambda path, scan: store(path, scan.header, scan.noise, *change(scan.readouts))


def xml(old, new):
    def fault(path, scan):
        assert old in scan.header.xml
        with h5py.File(store(path, *scan.messages), "r+") as file:
            file["dataset/xml"][0] = scan.header.xml.replace(old, new).encode()

    return fault


def mixed_in(flag, coils=4):
    def change(ours):
        loud = 50 * complex_noise(np.random.default_rng(1), 9, coils, SHAPE[2])
        other = edited(ours[:9], loud, flags=flag)
        return other[:4], ours[:11], other[4:], ours[11:]

    return readouts(change)


def any_order(path, scan):
    order = np.random.default_rng(2).permutation(len(scan.readouts))
    store(path, scan.header, scan.readouts[order], scan.noise)


def aligned(path, scan):
    def padded(kind):
        fields = [(name, padded(kind[name])) for name in kind.names or ()]
        return np.dtype(fields, align=True) if fields else kind

    def by_offsets(kind):  # h5py refuses NumPy's mark of alignment.
        kinds, offsets = zip(*kind.fields.values(), strict=True)
        kinds = [by_offsets(each) if each.names else each for each in kinds]
        layout = {"names": kind.names, "formats": kinds, "offsets": offsets}
        return np.dtype(layout | {"itemsize": kind.itemsize})

    with h5py.File(store(path, *scan.messages), "r+") as file:
        rows = file["dataset"].pop("data")[:]
        assert padded(rows.dtype)["head"].itemsize > 340
        file["dataset/data"] = rows.astype(by_offsets(padded(rows.dtype)))


def other_group(path, scan):
    with h5py.File(store(path, *scan.messages), "r+") as file:
        file.move("dataset", "Messung 1")


def stream(path, scan):
    path.write_bytes(b"".join([*map(encode, scan.messages), CLOSE]))


def scaled(factor):
    def fault(path, scan):
        store(path, scan.header, *(edited(each, factor * each.data) for each in scan.messages[1:]))

    return fault


def other_dwell_time(path, scan):
    slower = edited(scan.noise, scan.noise.data / 2, sample_time_us=20)
    store(path, scan.header, slower, scan.readouts)


def reversed_lines(ours):
    return ours[::2], edited(ours[1::2], ours.data[1::2, :, ::-1], flags=Flag.REVERSE)


def discards(ours):
    longer = np.pad(ours.data, [(0, 0), (0, 0), (5, 2)], constant_values=99)
    return [edited(ours, longer, discard_pre=5, discard_post=2, center_sample=15)]


def embedded_calibration(ours):
    central = np.abs(ours.counter("kspace_encode_step_1") - 12) < 4
    return [edited(ours, flags=central * int(Flag.CALIBRATION_AND_IMAGING))]


def averages(ours):
    return [edited(ours, ours.data * gain, average=gain > 1) for gain in (0.999, 1.001)]


PATIENT = "<subjectInformation><patientName>Müller^山田</patientName></subjectInformation>"
SAME = {
    "no flags": readouts(lambda ours: [edited(ours, flags=0)]),
    "any order": any_order,
    "aligned heads": aligned,
    "an unknown element": xml("<encoding>", "<vendor><x>1</x></vendor><encoding><new/>"),
    "missing limits": xml("encodingLimits>", "ignored>"),
    "a missing recon space": xml("reconSpace>", "ignored>"),
    "another group name": other_group,
    "a message stream": stream,
    "times 1e-7": scaled(1e-7),
    "times 1e7": scaled(1e7),
    "zero cosines": readouts(lambda ours: [edited(ours, **dict.fromkeys(DIRECTIONS, 0))]),
    "metres": xml(">200.0<", ">0.2<"),
    "non-ASCII names": xml("<encoding>", PATIENT + "<encoding>"),
    "navigators": mixed_in(1 << 22),
    "phase correction": mixed_in(1 << 23),
    "dummies": mixed_in(1 << 26),
    "another coil's reference": mixed_in(1 << 28, coils=2),
    "separate calibration": mixed_in(Flag.CALIBRATION),
    "embedded calibration": readouts(embedded_calibration),
    "reversed readouts": readouts(reversed_lines),
    "discarded samples": readouts(discards),
    "another dwell time": other_dwell_time,
}
# These change the noise's level or what was measured, so the maps can only be close.
CLOSE_ENOUGH = {
    "averages": readouts(averages),
    "no noise scans": lambda path, scan: store(path, scan.header, scan.readouts),
    "an asymmetric echo": readouts(
        lambda ours: [edited(ours, ours.data[..., 3:], center_sample=7)]
    ),
}


@pytest.mark.parametrize("fault", SAME | CLOSE_ENOUGH)
def test_a_harmless_habit_gives_the_clean_maps(clean, tmp_path, fault):
    scan, expected = clean
    path = tmp_path / "Aufnahme für 山田.h5"
    (SAME | CLOSE_ENOUGH)[fault](path, scan)
    result = reconstruct(read_recording(path))

    assert maps(result).keys() == maps(expected).keys()
    inside = maps(expected)["magnitude"] > 0.3 * maps(expected)["magnitude"].max()
    for name, truth in maps(expected).items():
        gain = float(fault[6:]) if fault.startswith("times") and name == "magnitude" else 1
        error = maps(result)[name] / gain - truth
        if fault in SAME:
            assert np.abs(error).max() < 1e-3 * truth.max(), name
        else:
            assert np.abs(error[inside]).mean() < 0.03 * truth.max(), name
    assert result.images[0].head["field_of_view"].tolist() == [200, 200, 200]
    if fault in SAME:
        assert result.report.warnings == expected.report.warnings
    if fault in ("zero cosines", "non-ASCII names") and result.report.chain == "cartesian":
        write_result(result, tmp_path / "Ergebnis für 山田")


def test_images_with_no_header_are_passed_on(clean, tmp_path):
    image = clean[1].images[0]
    with h5py.File(store(tmp_path / "images.h5", clean[0].header, image), "r+") as file:
        del file["dataset/xml"]
    (found,) = reconstruct(read_recording(tmp_path / "images.h5")).images
    np.testing.assert_array_equal(found.data, image.data)


def truncated(path, scan):
    whole = store(path, *scan.messages).read_bytes()
    path.write_bytes(whole[: len(whole) // 2])


def fastmri(path, scan):
    with h5py.File(path, "w") as file:
        file["kspace"], file["ismrmrd_header"] = scan.readouts.data, scan.header.xml


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        (lambda path, _: path.touch(), "is empty"),
        (truncated, "truncated"),
        (fastmri, "fastMRI"),
        (readouts(lambda ours: [edited(ours, flags=1 << 52)]), "compressed"),
        (readouts(lambda ours: [ours, edited(ours[:1], np.nan * ours.data[:1])]), "NaN"),
        (readouts(lambda ours: [ours, edited(ours[:1], kspace_encode_step_1=24)]), "24, outside"),
        (readouts(lambda ours: [ours, edited(ours[:1], ours.data[:1, :3])]), "from 4 to 3"),
    ],
)
def test_a_harmful_fault_is_named(clean, tmp_path, fault, words):
    fault(tmp_path / "scan.h5", clean[0])
    with pytest.raises(InputError, match=words):
        reconstruct(read_recording(tmp_path / "scan.h5"))


def test_times_that_look_like_seconds_get_a_warning():
    scan = ir_scan(0, ti=TI[::2], te=TE[::2], share=0.5)
    header = scan.header.replacing({"sequenceParameters/TI": (TI[::2] / 1000).tolist()})
    result = reconstruct([header, scan.noise, scan.readouts], chain="relaxometry")
    assert any("TI list" in text and "seconds" in text for text in result.report.warnings)
