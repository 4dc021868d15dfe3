"""`--cluster`, with a real scheduler and two workers on loopback. The truth is the local result."""

import json
import operator
import pickle
import re
import signal
import socket
import sys
from functools import cache

import numpy as np
import pytest
from threadpoolctl import threadpool_limits

from gadgets import cluster as module
from gadgets.chain import chain_files
from gadgets.cluster import Cluster, checked_address
from gadgets.server import Server
from mrdio.errors import InputError
from recon.executor import use_executor
from sequencer.loading import as_table, from_table, load_protocol
from sequencer.simulation.system import simulate
from spinline import reconstruct
from spinline.design.imaging import Methods
from tests.dask_cluster import DaskCluster, listening_hosts
from tests.gadgets.fingerprint.support import built, header_for
from tests.gadgets.metal.support import small_scan
from tests.recon.fingerprint.support import schedule
from tests.spinline.test_replay import record
from tests.support import assert_refused, spinline

SLABS = {"rpca.slab": 4, "rpca.steps": 4, "rpca.coarse_steps": 4}
STUDY = ["design", "urea", "--acceleration", "4", "--trials", "4", "--control", "none"]


@pytest.fixture(scope="module")
def _running(tmp_path_factory):
    with DaskCluster(tmp_path_factory.mktemp("dask")) as running:
        yield running


@pytest.fixture
def dask(_running):
    _running.fill(2)
    assert listening_hosts(_running.processes) == {"127.0.0.1"}
    with threadpool_limits(1):  # As on a worker: BLAS rounds by how it splits a product.
        yield _running


@pytest.fixture
def closed_port():
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield held.getsockname()[1]


@pytest.fixture
def _impatient(monkeypatch):
    monkeypatch.setattr(module, "_ANSWER_SECONDS", 3)
    monkeypatch.setattr(module, "_VACANT_SECONDS", 0.2)


def slabs(**where):
    result = reconstruct(small_scan("msi")[1], settings=SLABS, **where)
    return [image.data for image in result.images]


def voxels():
    table = as_table(load_protocol("relaxometry"))
    table["geometry"]["matrix"], table["simulation"]["coils"] = [37, 33, 1], 1
    result = reconstruct(simulate(from_table(table, folder=None)))
    return [image.data for image in result.images]


def atoms():
    """Too many to keep: some blocks make the basis, and the others are only projected."""
    made = built(header_for(schedule("bssfp", 270)), step=18.0, rank=8, cache=False).dictionary
    return [made.basis, made.atoms]


@cache
def locally(work):
    return work()


def assert_same(found, expected):
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_array_equal(ours, theirs)


def assert_done_by_workers(dask, begun, fatal):
    workers = {process.pid: process for process in dask.processes[1:]}
    assert begun.total() > 3
    assert set(begun) <= set(workers)
    assert sum(workers[pid].poll() == -signal.SIGKILL for pid in begun) == fatal


@pytest.mark.shared
@pytest.mark.parametrize("fatal", [False, True], ids=["whole", "a worker killed"])
@pytest.mark.parametrize(
    ("work", "task"),
    [(slabs, "solve_slab"), (voxels, "invert_voxels"), (atoms, ("simulate_at", "project_at"))],
)
def test_the_workers_give_the_local_result(dask, caplog, work, task, fatal):
    begun = dask.watch(task, fatal)

    with use_executor(Cluster(checked_address(dask.address))):
        found = work()

    assert_same(found, locally(work))
    assert_done_by_workers(dask, begun(), fatal)
    assert "goes on here" not in caplog.text


@pytest.mark.shared
def test_a_study_has_the_local_trials_even_if_a_worker_is_killed(dask, tmp_path):
    def trials(name, *options):
        finished = spinline(*STUDY, "-o", tmp_path / name, *options)
        assert finished.returncode == 0, finished.stderr
        assert "goes on here" not in finished.stderr
        return (tmp_path / name / "trials.jsonl").read_text()

    expected = trials("local", "--workers", 1)
    begun = dask.watch("run_trial", fatal=True)

    assert trials("spread", "--cluster", dask.address) == expected
    assert_done_by_workers(dask, begun(), True)


@pytest.mark.shared
def test_replay_uses_the_cluster(dask, tmp_path):
    path, begun = record(tmp_path / "scan.h5", small_scan("msi")[1]), dask.watch("solve_slab")
    settings = [f"--set={key}={value}" for key, value in SLABS.items()]

    finished = spinline("replay", path, *settings, "--cluster", dask.address, "-o", tmp_path / "o")

    assert finished.returncode == 0
    assert "cluster" not in finished.stderr
    assert json.loads((tmp_path / "o/run.json").read_text())["chain"] == "msi"
    assert_done_by_workers(dask, begun(), False)


@pytest.mark.shared
def test_a_server_uses_its_own_cluster_and_a_client_names_none(dask, tmp_path, monkeypatch):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "1")  # For the server's own processes.
    begun = dask.watch("solve_slab")

    with Server(spool=tmp_path, cluster=dask.address) as server:
        assert_same(slabs(server=server.zmq_url), locally(slabs))
        named = {"rpca.cluster": dask.address}
        with pytest.raises(InputError, match="cluster"):
            reconstruct(small_scan("msi")[1], settings=named, server=server.zmq_url)

    assert_done_by_workers(dask, begun(), False)


@pytest.mark.shared
def test_a_tasks_own_error_is_raised_and_the_cluster_is_not_blamed(dask, caplog):
    with pytest.raises(ZeroDivisionError):
        list(Cluster(dask.address).map(operator.truediv, 1, [1, 2, 0, 4]))

    assert not caplog.text


@pytest.mark.shared
@pytest.mark.usefixtures("_impatient")
@pytest.mark.parametrize("loss", ["scheduler dies", "scheduler hangs", "last worker dies"])
def test_work_is_finished_here_when_the_cluster_is_lost(tmp_path, caplog, loss):
    with DaskCluster(tmp_path) as dask:
        dask.fill(1)
        results = Cluster(dask.address).map(operator.mul, 3, range(50))
        first = next(results)
        victim = dask.processes["worker" in loss]
        victim.send_signal(signal.SIGSTOP if "hangs" in loss else signal.SIGKILL)

        assert [first, *results] == list(range(0, 150, 3))
    assert caplog.text.count("goes on here") == 1


@pytest.mark.shared
def test_a_worker_with_another_version_gets_no_work(tmp_path, caplog):
    (other := tmp_path / "site/spinline-0.0.1.dist-info").mkdir(parents=True)
    (other / "METADATA").write_text("Metadata-Version: 2.1\nName: spinline\nVersion: 0.0.1\n")
    with DaskCluster(tmp_path) as dask:
        address = checked_address(dask.address)
        dask.fill(1, first_on_path=[other.parent])

        with pytest.raises(InputError, match=r"has a worker, tcp://127.*, with spinline 0\.0\.1"):
            checked_address(dask.address)
        assert list(Cluster(address).map(operator.mul, 3, [1, 2])) == [3, 6]
    assert re.search(r"spinline 0\.0\.1.*goes on here", caplog.text)


@pytest.mark.usefixtures("_impatient")
def test_a_scheduler_that_does_not_answer_is_named(closed_port):
    with pytest.raises(InputError, match=f"tcp://127.0.0.1:{closed_port} does not answer"):
        checked_address(f"127.0.0.1:{closed_port}")


def test_the_missing_extra_is_named(monkeypatch, closed_port):
    monkeypatch.setitem(sys.modules, "distributed", None)

    with pytest.raises(InputError, match=r"spinline\[cluster\]"):
        checked_address(f"tcp://127.0.0.1:{closed_port}")


@pytest.mark.parametrize("text", ["", "tcp://", "mrd://127.0.0.1:1", "127.0.0.1:0", "a b"])
def test_what_is_no_address_is_refused(text):
    with pytest.raises(InputError, match="not a Dask scheduler's address"):
        checked_address(text)


def test_patient_data_leave_loopback_in_the_clear_only_on_request(closed_port):
    with pytest.raises(InputError, match="--insecure"):
        checked_address(f"tcp://0.0.0.0:{closed_port}")


def test_a_replay_on_a_server_cannot_name_a_cluster(closed_port):
    url = f"tcp://127.0.0.1:{closed_port}"

    assert_refused(spinline("replay", "scan.h5", "--to", url, "--cluster", url), "its own cluster")


def test_a_study_does_not_arrive_where_its_chain_file_differs(tmp_path):
    (path := tmp_path / "own.toml").write_text(chain_files()["cartesian"].read_text())
    sent = pickle.dumps(Methods(load_protocol("cartesian").header(), path, {}, []))
    assert pickle.loads(sent).name == "own"

    path.write_text(f"{path.read_text()}\n# Changed.\n")

    with pytest.raises(InputError, match=r"own\.toml differs"):
        pickle.loads(sent)
