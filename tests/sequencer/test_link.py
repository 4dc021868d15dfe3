import numpy as np
import pytest
import zmq

from mrdio.errors import InputError
from mrdio.readouts import Readouts
from sequencer.link import wire
from sequencer.link.client import Played, ScannerClient
from sequencer.link.service import MAX_BLOCKS, SimulatedScanner
from sequencer.loading import as_table
from sequencer.simulation.system import simulate
from tests.sequencer.support import altering, scripted, small


@pytest.fixture
def scanner():
    with SimulatedScanner() as service:
        yield service


def scan(url, protocol, **options):
    with ScannerClient(url, **options) as client:
        client.set_up(protocol)
        return list(client.acquire(protocol, protocol.shots().blocks(5)))


def samples(messages):
    return np.concatenate([one.data for one in messages if isinstance(one, Readouts)])


def test_scans_over_the_socket_are_the_simulated_one(scanner):
    protocol = small()
    for _ in range(2):
        assert np.array_equal(samples(scan(scanner.url, protocol)), samples(simulate(protocol)))


def test_blocks_are_drawn_only_when_there_is_room(scanner):
    protocol, played, ahead = small(noise_scans=0), [], []

    def blocks():
        for number, block in enumerate(protocol.shots().blocks(), start=1):
            ahead.append(number - len(played))
            yield block

    with ScannerClient(scanner.url) as client:
        client.set_up(protocol)
        for arrival in client.acquire(protocol, blocks()):
            played += [arrival] * isinstance(arrival, Played)
    assert (len(played), max(ahead)) == (36, MAX_BLOCKS)


def test_a_paced_scan_waits_for_its_shots_keeps_others_out_and_can_be_aborted():
    protocol = small(tr=1e6)
    with SimulatedScanner(real_time=True) as service, ScannerClient(service.url) as client:
        client.set_up(protocol)
        arrivals = client.acquire(protocol, protocol.shots().blocks())
        assert len(next(arrivals)) == protocol.noise_scans
        with pytest.raises(InputError, match="busy"):
            scan(service.url, protocol)
        client.stop()
        assert not any(isinstance(arrival, Readouts) for arrival in arrivals)
        with ScannerClient(service.url) as other:
            assert other.set_up(protocol).user_text("chain") == "relaxometry"


def test_bad_messages_get_an_error_and_the_service_goes_on(scanner):
    setup = {"type": "setup", "protocol": as_table(small())}
    shot = {"shot": 0, "tau1_index": [0], "tau2_index": [0], "bin": [0], "ky": [0], "kz": [0]}
    from_file = setup["protocol"] | {"tau2": {"kernel": "t2", "file": "times.csv"}}
    block = {"type": "shots", "block": 1}
    conversations = {
        "not a JSON object": [[1]],
        "no message 'go'": [{"type": "go"}],
        "version 1": [{"type": "hello", "protocol": wire.NAME, "versions": [7]}],
        "No scan is set up": [block | {"shots": [shot]}],
        "names a file": [setup | {"protocol": from_file}],
        "cannot be read": [setup, block | {"shots": [shot | {"ky": [0, 1]}]}],
        "ky = 99": [setup, block | {"shots": [shot | {"ky": [99]}]}],
        "out of turn": [setup, block | {"block": -1, "shots": [shot]}],
        "noise scans": [setup, {"type": "noise", "block": 0, "count": 10**9}],
    }
    with zmq.Context.instance().socket(zmq.DEALER) as dealer:
        dealer.rcvtimeo = 20000
        dealer.connect(scanner.url)
        for words, orders in conversations.items():
            for order in orders:
                dealer.send_json(order)
                while (reply := dealer.recv_json())["type"] == "alive":
                    pass
            assert words in reply["message"]
    assert len(samples(scan(scanner.url, small()))) == 16 + 36 * 8


def test_a_silent_scanner_times_out():
    brief = small(tau1=None, tr=100)
    with scripted(lambda order: []) as url, pytest.raises(InputError, match="has not answered"):
        scan(url, brief, timeout=0.2)


@pytest.mark.parametrize(
    ("capabilities", "words"),
    [
        ({"version": 2}, "Upgrade"),
        ({"kinds": ["cartesian"]}, "cannot play"),
        ({"max_gradient": 20}, "limit is 20"),
        ({"max_blocks": "two"}, "whole number"),
    ],
)
def test_a_scanner_that_cannot_play_the_protocol_gets_no_shot(capabilities, words):
    with scripted(None, **capabilities) as url, pytest.raises(InputError, match=words):
        scan(url, small())


def test_readouts_under_the_wrong_counters_are_refused():
    def forget_tau1(readouts):
        readouts.heads["idx"]["set"] = 0
        return readouts

    protocol = small(noise_scans=0)
    with (
        scripted(altering(protocol, forget_tau1)) as url,
        pytest.raises(InputError, match="did not ask for: set = 0"),
    ):
        scan(url, protocol)


def test_missing_readouts_are_counted():
    protocol = small(noise_scans=0)
    with scripted(altering(protocol, lambda readouts: readouts[1:])) as url:
        played = [one for one in scan(url, protocol) if isinstance(one, Played)]
    assert [one.missing for one in played] == [1] * 8


@pytest.mark.parametrize("end", [SimulatedScanner, ScannerClient])
@pytest.mark.parametrize(
    ("url", "words"),
    [("tcp://0.0.0.0:0", "--insecure"), ("ipc://name", "tcp://HOST"), ("tcp://localhost", "PORT")],
)
def test_other_addresses_are_refused_before_a_socket_is_made(end, url, words, monkeypatch):
    monkeypatch.delattr(zmq, "Context")
    with pytest.raises(InputError, match=words):
        end(url)
