"""Watching, stopping, starting and re-running scans, through the page's routes."""

import socket
import threading
from contextlib import ExitStack

import numpy as np
import pytest

from gadgets.server import Server
from mrdio.codec import CLOSE, encode
from mrdio.errors import InputError
from mrdio.readouts import Readouts
from mrdio.recording import CUT_OFF, read_recording
from sequencer.loading import load_protocol
from sequencer.simulation.system import SimulatedSystem
from spinline.console import previews, sender
from spinline.console.choices import Choices
from spinline.console.launcher import Console
from spinline.console.library import Record
from tests.gadgets.server.support import (
    connect,
    eventually,
    header,
    ledger,
    newcomer,
    numbered,
    read_all,
)
from tests.spinline.console.support import Client, held_open, send
from tests.stored.test_version_1 import MRF, V1


def test_a_running_scan_shows_its_progress_previews_and_then_its_result(server, client):
    first, rest = [header(), numbered(0, 4)], [numbered(4, 20)]
    with held_open(server, first, rest, origin={"readouts": 20}) as (name, _):
        scan = client.scan(name, readouts=4, warnings=["Mind the ledger."], expected=20)
        assert (scan["state"], scan["received_all"]) == ("running", False)
        (series,) = eventually(lambda: client.scan(name)["series"])
        assert series["preview"]
        assert "still arriving" in client.refusal(f"scans/{name}/rerun", {"chain": "ledger"})
    (series,) = client.scan(name, state="done", readouts=20)["series"]
    assert (series["preview"], series["frames"], series["units"]) == (False, 2, "ms")
    assert client.plane(name, "T1&frame=1").tolist() == list(range(10, 20))
    assert client("scans")["scans"][0]["id"] == name
    assert "2 frames" in client.refusal(f"scans/{name}/plane?series=T1&frame=2")


def test_a_busy_gadget_is_timed_and_a_stopped_scan_keeps_all_that_the_scanner_sends(server, client):
    wait_for = newcomer(server.spool)
    with connect(server.mrd_port) as scanner:
        scanner.sendall(
            bytes(encode(header(**{"ledger.fault": "hang"}))) + bytes(encode(numbered(0, 5)))
        )
        name = wait_for(state="running")[0].name
        client.scan(name, busy="ledger")
        eventually(lambda: client.scan(name)["timings"]["ledger"] > 0.6)
        client(f"scans/{name}/stop", {})
        assert b"ERROR The scan was stopped at the console" in read_all(scanner)
        scanner.sendall(bytes(encode(numbered(5, 10))) + CLOSE)
        client.scan(name, state="cancelled", received_all=True, readouts=10)

    settings = {"ledger.fault": "no", "ledger.gain": "2"}
    again = client.start(f"scans/{name}/rerun", {"chain": "ledger", "settings": settings})
    assert CUT_OFF not in client.scan(again, state="done", rerun=True)["warnings"]
    assert client.plane(again, "T1").tolist() == list(range(0, 20, 2))


def test_the_rerun_of_a_scan_that_was_cut_short_says_so(server, client):
    with held_open(server, [header(), numbered(0, 10)]) as (name, outputs):
        client.scan(name, readouts=10)
        client(f"scans/{name}/stop", {})
        with pytest.raises(InputError, match="stopped at the console"):
            outputs.result()
    assert "no finished result" in client.refusal(f"scans/{name}/results")
    again = client.start(f"scans/{name}/rerun", {"chain": "ledger"})
    assert CUT_OFF in client.scan(again, state="done")["warnings"]


def test_a_failure_is_told_in_words(server, client):
    name, _ = send(server, [header(), numbered(0, 10)], settings={"ledger.fault": "raise"})
    assert "out of ink" in client.scan(name, state="failed")["error"]


def test_a_protocol_of_the_servers_folder_is_simulated(server, client):
    listed = {one["name"]: one["description"] for one in client("choices")["protocols"]}
    assert listed["tiny"] == "A tiny one"
    assert "tomography" in listed["broken"]
    name = client.start("scans", {"wanted": {"protocol": "tiny", "acceleration": "1"}})
    scan = client.scan(name, state="done", simulated=True, title="tiny")
    assert scan["readouts"] == scan["expected"] == 16
    assert [(one["axes"], one["filled"]) for one in scan["coverage"]] == [(["ky"], 1)]
    assert client.plane(name, "magnitude").reshape(16, 16)[8, 8] > 0
    assert any(isinstance(m, Readouts) for m in read_recording(server.spool / name / "scan.spool"))


def test_a_browser_names_no_path_and_no_code(server, client, tmp_path):
    own = tmp_path / "own.toml"
    own.write_text('kind = "cartesian"')
    before = client("scans")["total"]
    for name in (str(own), "../protocols/cartesian", "cartesian.toml"):
        assert "no protocol" in client.refusal("scans", {"wanted": {"protocol": name}})
    for name in (str(own), "ledger:Ledger"):
        assert "no chain" in client.refusal(f"chain?name={name}")
    request = {"wanted": {"protocol": "relaxometry"}, "settings": {"ilt.labels": str(own)}}
    assert "names a file" in client.refusal("scans", request)
    offered = [one["key"] for one in client("chain?name=relaxometry")["settings"]]
    assert "ilt.cutoff" in offered
    assert "ilt.labels" not in offered
    assert "not in the server's spool" in client.refusal("scans/%2E%2E/raw")
    assert client("scans")["total"] == before


@pytest.mark.parametrize(
    ("request_", "words"),
    [
        ({"wanted": {"protocol": "tiny", "acceleration": 0.5}}, "at least 1"),
        ({"wanted": {"protocol": "tiny", "seed": "many"}}, "a whole number"),
        ({"wanted": {"protocol": "tiny"}, "settings": {"compres.coils": 2}}, "Did you mean"),
        ({"wanted": 3}, "cannot be read"),
        (7, "not a JSON object"),
    ],
)
def test_a_mistake_is_refused_with_its_cause(client, request_, words):
    assert words in client.refusal("scans", request_)


def test_browsers_that_stall_or_vanish_hold_up_neither_a_scan_nor_another_browser(server, client):
    large, _ = send(server, [header(), numbered(0, 40, samples=50_000)])
    with ExitStack() as browsers:
        for path in [f"scans/{large}/raw", f"scans/{large}", "scans"] * 3:
            browser = browsers.enter_context(
                socket.create_connection(("127.0.0.1", client.address.port))
            )
            browser.sendall(f"GET /api/{path} HTTP/1.1\r\nHost: localhost\r\n\r\n".encode())
        browser.close()
        name, outputs = send(server, [header(), numbered(0, 1000)])
        np.testing.assert_array_equal(ledger(outputs.result()), range(1000))
        assert client.scan(name, state="done")["readouts"] == 1000


def test_a_scan_of_one_long_shot_is_played_bit_by_bit():
    protocol = load_protocol("mrf", geometry={"matrix": [16, 16, 1]})
    shots = protocol.shots()
    played = sender._play(SimulatedSystem(protocol), shots, 0.5)
    _, *sizes = [len(batch) for batch in played if isinstance(batch, Readouts)]
    assert len(shots) == 1
    assert sum(sizes) == shots.readouts > 4 * max(sizes)


@pytest.mark.parametrize("plan", [None, "plan"])
def test_raw_data_that_needs_a_plan_gets_no_previews(tmp_path, monkeypatch, plan):
    slot = threading.Semaphore()  # Taken when a previewer starts.
    monkeypatch.setattr(previews, "_slots", slot)
    monkeypatch.setattr(previews.Previews, "_supervise", lambda _: None)
    header, noise, *_ = read_recording(V1 / "spool" / MRF / "scan.spool")
    options = {"settings": {"dictionary.step": 25}, "plan": plan}

    with (
        Server(spool=tmp_path, plans=V1) as server,
        held_open(server, [header, noise], **options) as (name, _),
    ):
        record = Record(tmp_path / name)
        eventually(lambda: record.opening.is_whole and record.status()["chain"])
        previews.Previews(record, Choices([], ())).keep_going()

    assert slot.acquire(blocking=False) == bool(plan)


def test_a_rerun_of_raw_data_keeps_its_plan(tmp_path):
    header, *readouts = read_recording(V1 / "spool" / MRF / "scan.spool")
    bare = header.replacing({"sequenceParameters": []})  # Only the plan knows the schedule.
    settings = {"dictionary.step": 25}

    with Server(spool=tmp_path, plans=V1) as server, Console(server, port=0) as console:
        client = Client(console.url)
        name, _ = send(server, [bare, *readouts], settings=settings, plan="plan")
        client.scan(name, state="done")
        again = client.start(f"scans/{name}/rerun", {"chain": "mrf", "settings": settings})

        ended = eventually(lambda: (s := client(f"scans/{again}"))["state"] != "running" and s)
        assert ended["error"] is None
        np.testing.assert_array_equal(client.plane(again, "T2"), client.plane(name, "T2"))
