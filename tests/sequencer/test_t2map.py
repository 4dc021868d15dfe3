import numpy as np
import pytest

from mrdio.errors import InputError
from sequencer.loading import as_table, from_table, load_protocol
from sequencer.simulation.system import simulate
from tests.gadgets.t2map.support import maps_of


def protocol(**changes):
    return from_table({**as_table(load_protocol("t2map")), **changes}, folder=None)


def test_every_echo_has_the_centre_first_and_then_its_own_lines():
    shots = protocol().shots()
    lines = shots["ky"].reshape(len(shots), 12).T

    assert len(shots) == round(128 / 6)
    assert (lines[:, :6] == np.arange(61, 67)).all()
    assert {len(set(echo)) for echo in lines.tolist()} == {21}
    assert len({frozenset(echo) for echo in lines.tolist()}) == 12


def test_a_simulated_scan_gives_the_phantom_s_t2():
    small = protocol(geometry={"matrix": [48, 56, 1]}, acceleration=4, simulation={"coils": 4})

    maps, warnings = maps_of(simulate(small))

    (score,) = small.score(maps.__getitem__)
    assert warnings == []
    assert score.errors["worst region"] < 0.025
    assert score.errors["voxel"] < 0.055


def test_uneven_echoes_ask_for_the_method_that_takes_them():
    uneven = protocol(te={"values": [10, 20, 40, 80]}).header()

    assert uneven.user_text("annihilation.method") == "low_rank"
    assert protocol().header().user_text("annihilation.method") is None


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"te": {"values": [20, 10]}}, "rising order"),
        ({"te": {"values": [10, 10.1]}}, "step of te"),
        ({"tr": 100}, "echo train"),
        ({"acceleration": 30}, "calibration centre"),
    ],
)
def test_what_cannot_be_played_is_refused(changes, words):
    with pytest.raises(InputError, match=words):
        protocol(**changes)
