import os
import time
from contextlib import closing

import pytest

from gadgets.remote import run_remote
from gadgets.server import Server
from gadgets.server.folder import write_status
from gadgets.server.retention import Retention
from mrdio.errors import InputError
from mrdio.spool import SpoolWriter
from tests.gadgets.server.support import CHAINS, eventually, header, newcomer, numbered


def age(folder, days):
    os.utime(folder / "scan.json", (time.time() - 86_400 * days,) * 2)


def scan(spool, days, **status):
    """Return the folder of a scan of 1 MB that ended `days` ago."""
    folder = spool / f"20200101T000000Z-{os.urandom(16).hex()}"
    folder.mkdir()
    with closing(SpoolWriter(folder / "scan.spool")) as writer:
        writer.append(bytes(1_000_000))
    write_status(folder, {"format_version": 1, "state": "done", "received_all": True} | status)
    age(folder, days)
    return folder


@pytest.mark.parametrize(
    ("limits", "kept"),
    [
        ({}, [1, 5, 20, 4000]),
        ({"days": 10}, [1, 5]),
        ({"gigabytes": 0.0035}, [1, 5, 20]),
        ({"gigabytes": 0.0015, "days": 10}, [1]),
    ],
)
def test_the_oldest_finished_scans_go_and_only_when_asked(tmp_path, limits, kept):
    folders = {days: scan(tmp_path, days) for days in (20, 1, 4000, 5)}
    Retention(**limits).sweep(tmp_path)
    assert set(tmp_path.iterdir()) == {folders[days] for days in kept}


def test_nothing_unfinished_recent_marked_or_foreign_ever_goes(tmp_path):
    for state in ("running", "failed", "cancelled", "interrupted"):
        scan(tmp_path, 99, state=state)
    scan(tmp_path, 99, received_all=False)
    scan(tmp_path, 99, format_version=2)
    scan(tmp_path, 0.01)
    (scan(tmp_path, 99) / "keep").touch()
    (scan(tmp_path, 99) / "scan.json").write_text("{")
    scan(tmp_path, 99).rename(tmp_path / "for the paper")
    (tmp_path / "notes.deleting").mkdir()
    with closing(SpoolWriter(scan(tmp_path, 99) / "scan.spool")):
        before = set(tmp_path.rglob("*"))
        warning = Retention(gigabytes=1e-6, days=1e-6).sweep(tmp_path)
    assert set(tmp_path.rglob("*")) == before
    assert "over --spool-gb" in warning


def test_a_server_deletes_a_scan_of_its_own_once_that_is_due(tmp_path, monkeypatch):
    monkeypatch.setattr("gadgets.server.retention._SWEEP_SECONDS", 0.05)
    wait_for = newcomer(tmp_path)
    with Server(spool=tmp_path, chains=[CHAINS], spool_days=2) as server:
        list(run_remote(server.zmq_url, [header(), numbered(0, 10)]))
        folder, _ = wait_for(state="done", received_all=True)
        age(folder, 3)
        eventually(lambda: not any(tmp_path.iterdir()))


def test_zero_is_not_taken_for_no_limit_or_for_delete_all():
    with pytest.raises(InputError, match="--spool-days is 0"):
        Server(spool_days=0)
