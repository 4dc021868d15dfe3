import subprocess

import h5py
import numpy as np
import pytest

from mrdio.codec import CLOSE, WARNING, encode
from mrdio.errors import InputError
from mrdio.recording import RecordingWriter, read_recording
from mrdio.standard import ACQUISITION_HEAD, ismrmrd
from tests.mrdio.samples import HEADER, image, readouts, rows, waveform
from tests.support import tool

BATCHES = [readouts(3, samples=16), readouts(30, dimensions=2), readouts(1, coils=1)]


def record(path, *messages):
    with RecordingWriter(path) as writer:
        for message in messages:
            writer.write(message)
    return path


@pytest.fixture
def path(tmp_path):
    images = image("c8", series=2), image("u2", series=10), image("u2", series=10)
    return record(tmp_path / "scan.h5", HEADER, *BATCHES, *images, waveform())


def test_a_read_only_file_gives_back_what_was_written(path):
    path.chmod(0o400)
    before = path.read_bytes()
    header, trace, *batches, first, _, last = read_recording(path)

    assert header.text("patientName") == "Zoë 山田"
    assert rows(batches) == rows(BATCHES)
    np.testing.assert_array_equal(trace.data, waveform().data)
    np.testing.assert_array_equal(first.data, image("c8").data, strict=True)
    assert (last.data.dtype, last.meta) == (np.uint16, image().meta)
    assert path.read_bytes() == before


def test_the_ismrmrd_package_reads_what_we_write(path):
    with ismrmrd.Dataset(path, mode="r") as file:
        assert file.number_of_acquisitions() == 34
        np.testing.assert_array_equal(file.read_acquisition(4).data, BATCHES[1].data[1])
        np.testing.assert_array_equal(file.read_acquisition(4).traj, BATCHES[1].trajectory[1])
        np.testing.assert_array_equal(file.read_image("image_2", 0).data, image("c8").data)
        assert dict(file.read_image("image_10", 1).meta) == image().meta
        np.testing.assert_array_equal(file.read_waveform(0).data, waveform().data)


def test_aligned_heads_under_another_group_name_read_the_same(path):
    # Through `descr`, as h5py writes no type that carries NumPy's flag for alignment.
    padded = np.dtype(np.dtype(ACQUISITION_HEAD.descr, align=True).descr)
    aligned = padded[list(ACQUISITION_HEAD.names)]
    assert aligned.itemsize == 352
    with h5py.File(path, "r+") as file:
        table = file["dataset"].pop("data")[:]
        arrays = [(name, table.dtype[name]) for name in ("traj", "data")]
        file["dataset/data"] = table.astype(np.dtype([("head", aligned), *arrays]))
        file.move("dataset", "2024-01-01 scan")
    assert rows(read_recording(path)) == rows(BATCHES)


def test_batches_are_bounded(tmp_path):
    path = record(tmp_path / "big.h5", HEADER, readouts(2, samples=4), readouts(700, 32, 256))
    _, *batches = read_recording(path)
    assert sum(map(len, batches)) == 702
    assert max(batch.data.nbytes for batch in batches) <= 16 << 20


def test_a_message_stream_is_known_by_its_content(tmp_path):
    path, stream = tmp_path / "stream.h5", b"".join(map(encode, [HEADER, *BATCHES]))
    path.write_bytes(stream + CLOSE)
    first, *batches = read_recording(path)
    assert (first, len(batches), rows(batches)) == (HEADER, 3, rows(BATCHES))
    path.write_bytes(stream)
    assert list(read_recording(path))[-1].text.startswith(WARNING)
    path.write_bytes(stream[:-9])
    with pytest.raises(InputError, match="truncated"):
        list(read_recording(path))


def rename(old, new):
    def change(path):
        with h5py.File(path, "r+") as file:
            file.move(old, new)

    return change


def fast_mri(path):
    with h5py.File(path, "w") as file:
        file["kspace"], file["ismrmrd_header"] = np.zeros((2, 2), np.complex64), "<a/>"


def two_scans(path):
    with h5py.File(path, "r+") as file:
        file.copy("dataset", "first")
        file.move("dataset", "second")


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda path: path.unlink(), "no file"),
        (lambda path: path.write_bytes(b""), "empty"),
        (lambda path: path.write_bytes(path.read_bytes()[:5000]), "truncated"),
        (lambda path: path.write_text("tau1,tau2"), "not an MRD recording"),
        (lambda path: path.write_bytes(encode(BATCHES[0])), "no header"),
        (rename("dataset/xml", "dataset/notes"), "MRD header"),
        (fast_mri, "fastMRI"),
        (two_scans, "/first, /second"),
    ],
)
def test_an_unusable_file_is_refused_at_the_call(path, spoil, words):
    spoil(path)
    with pytest.raises(InputError, match=words):
        read_recording(path)


@pytest.mark.parametrize(
    ("field", "value", "words"),
    [("flags", 1 << 53, "compressed"), ("active_channels", 9, "damaged")],
)
def test_unusable_readouts_are_refused(path, field, value, words):
    with h5py.File(path, "r+") as file:
        table = file["dataset/data"][:]
        table["head"][field][20] = value
        file["dataset/data"][:] = table
    with pytest.raises(InputError, match=words):
        list(read_recording(path))


def test_a_series_refuses_another_type_rather_than_casting_it(tmp_path):
    with pytest.raises(InputError, match="image_series_index"):
        record(tmp_path / "images.h5", image("u2"), image("f4"))


@pytest.mark.shared
def test_the_cpp_tools_reconstruct_our_copy_as_they_do_their_own_file(tmp_path):
    theirs, ours = tmp_path / "theirs.h5", tmp_path / "ours.h5"
    subprocess.run([tool("ismrmrd_generate_cartesian_shepp_logan"), "-o", theirs], check=True)
    record(ours, *read_recording(theirs), image(), waveform())
    subprocess.run([tool("ismrmrd_read_timing_test"), ours], check=True)
    pictures = []
    for path in (theirs, ours):
        subprocess.run([tool("ismrmrd_recon_cartesian_2d"), path], check=True)
        with h5py.File(path) as file:
            pictures.append(file["dataset/cpp/data"][:])
    assert pictures[0].max() > 0
    np.testing.assert_array_equal(*pictures)
