import struct
from contextlib import closing

import pytest

from mrdio.errors import InputError
from mrdio.spool import SpoolReader, SpoolWriter, has_writer

RECORDS = [b"first record", b"\4\0"]
# Version 1 as docs/formats.md gives it, which every later spinline must read.
START = b"\x89SPINLINE SPOOL\n" + struct.pack("<Q", 1)
FIRST = struct.pack("<3Q", 1, 12, 1 + 12 + sum(struct.unpack("<QI", RECORDS[0]))) + RECORDS[0]
WHOLE = START + FIRST + struct.pack("<3Q", 2, 2, 2 + 2 + 4) + RECORDS[1]


def read(path):
    with closing(SpoolReader(path)) as reader:
        return list(reader)


@pytest.mark.parametrize("padding", [b"", b"\0"], ids=["cut", "zeroed"])
def test_a_spool_torn_anywhere_reads_up_to_the_tear_and_can_be_carried_on(tmp_path, padding):
    path = tmp_path / "scan.spool"
    for size in range(len(START) if padding else 0, len(WHOLE) - 1):
        path.write_bytes(WHOLE[:size] + padding * (len(WHOLE) - size))
        whole = int(size >= len(START + FIRST))
        assert read(path) == RECORDS[:whole]
        with closing(SpoolWriter(path)) as writer:
            for record in RECORDS[writer.count :]:
                writer.append(record)
        assert path.read_bytes() == WHOLE


def test_a_reader_follows_the_one_writer(tmp_path):
    path = tmp_path / "scan.spool"
    with closing(SpoolWriter(path)) as writer, closing(SpoolReader(path)) as reader:
        assert reader.read() is None
        writer.append(b"news")
        assert reader.read() == b"news"
        with pytest.raises(BlockingIOError):
            SpoolWriter(path)
        assert has_writer(path)
    assert not has_writer(path)


def test_a_later_version_is_refused_and_left_alone(tmp_path):
    path, later = tmp_path / "scan.spool", WHOLE.replace(b"\n\1", b"\n\2")
    path.write_bytes(later)
    with pytest.raises(InputError, match="upgrade"):
        SpoolWriter(path)
    assert path.read_bytes() == later
