"""What a worker does while it waits for readouts."""

import numpy as np
import psutil

from gadgets.images import physical_values
from gadgets.server import Server
from mrdio.codec import CLOSE, decode, encode
from mrdio.messages import Config
from recon.scoring import voxel_error
from tests.arm_scans import FRAMES, TRUTH, fisp_scan, labels, spiral
from tests.gadgets.server.support import connect, eventually, finals, read_all


def test_the_header_alone_starts_the_dictionary(tmp_path, monkeypatch):
    monkeypatch.setenv("SPINLINE_CACHE", str(tmp_path / "cache"))
    header, scan = fisp_scan(spiral(32, 24), np.arange(FRAMES) * 7 % 24, (32, 32), coils=1)
    with Server(spool=tmp_path / "spool") as server, connect(server.mrd_port) as connection:
        connection.sendall(encode(Config("mrf")) + encode(header))
        eventually(lambda: list(tmp_path.glob("cache/dictionary-*.npz")))
        connection.sendall(bytes(encode(scan)) + CLOSE)
        images = finals(decode(read_all(connection)))

    assert len(list(tmp_path.glob("cache/dictionary-*.npz"))) == 1
    (t1,) = (physical_values(image)[0] for image in images if image.meta["Quantity"] == "T1")
    assert voxel_error(t1, labels((32, 32)), TRUTH["T1"]) < 0.04


def test_a_worker_s_idle_threads_sleep_unless_the_user_says_otherwise(tmp_path, monkeypatch):
    monkeypatch.delenv("OMP_WAIT_POLICY", raising=False)
    monkeypatch.setenv("OPENBLAS_THREAD_TIMEOUT", "22")
    earlier = set(psutil.Process().children())
    with Server(spool=tmp_path):
        (worker,) = set(psutil.Process().children()) - earlier
        variables = eventually(worker.environ)

    assert (variables["OMP_WAIT_POLICY"], variables["OPENBLAS_THREAD_TIMEOUT"]) == ("passive", "22")
