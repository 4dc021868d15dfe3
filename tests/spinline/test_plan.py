"""`spinline plan` and its sequence, as a user runs it."""

import json

import pytest

from gadgets.server import Server
from mrdio.codec import CLOSE, encode
from mrdio.header import Header
from mrdio.messages import Config, Text
from sequencer.loading import load_protocol
from sequencer.simulation.system import simulate
from spinline.commands.plan import plan
from spinline.reconstruction import reconstruct
from tests.gadgets.server.support import converse, finals
from tests.sequencer.pulseq.bloch import play
from tests.sequencer.pulseq.support import DISCS, changed, medians, write
from tests.support import assert_refused, spinline

OWN = 'kind = "cartesian"\ncalibration = 4\nte = {}\n[geometry]\nmatrix = [16, 16, 1]\n'


def test_an_unplayable_protocol_is_refused_unless_only_its_list_is_wanted(tmp_path, capsys):
    own, folder = tmp_path / "own.toml", tmp_path / "plan"
    own.write_text(OWN.format(12.345))
    plan(str(own), output=folder)
    printed = capsys.readouterr().out
    for words in ("played as 12.34 ms", "duration", "mT/m", "T/m/s", "RF energy", "on hardware"):
        assert words in printed
    header = Header((folder / "header.xml").read_text())
    assert header.number("sequenceParameters/TE") == 12.34

    own.write_text(OWN.format(1))
    process = spinline("plan", own, "-o", folder, "--overwrite")
    assert_refused(process, "te is 1 ms", "at least", "--no-sequence")
    assert (folder / "sequence.seq").exists()
    plan(str(own), no_sequence=True, output=folder, overwrite=True)
    written = {path.name for path in folder.iterdir()}
    assert written == {"shots.csv", "header.xml", "protocol.toml", "sampling.png"}


def test_a_server_applies_the_plan_that_a_client_names(tmp_path):
    write(changed("t2map", geometry={"matrix": [16, 16, 1]}, acceleration=1), tmp_path / "knee")
    header, *readouts = play(tmp_path / "knee/sequence.seq", DISCS, spins=301)

    def replies(name):
        parameters = Text(json.dumps({"parameters": {"plan": name, "pixels": "float"}}))
        sent = map(encode, [Config("default"), header, parameters, *readouts])
        return converse(server.mrd_port, *sent, CLOSE)

    with Server(spool=tmp_path / "spool", plans=tmp_path) as server:
        t2 = next(image for image in finals(replies("knee")) if image.meta["Quantity"] == "T2")
        refusal = replies(str(tmp_path / "knee"))[-1]
    assert medians(t2.data[0, 0]) == pytest.approx([disc.t2 for disc in DISCS], rel=0.05)
    assert "holds no plan" in refusal.text


@pytest.mark.shared
@pytest.mark.parametrize("name", ["ir-cpmg", "t2-t2", "d-t2"])
def test_a_protocol_without_imaging_runs_on_the_simulated_scanner_too(name):
    protocol = load_protocol(name)
    result = reconstruct(simulate(protocol))
    assert result.volume("spectrum").any()
    for score in protocol.score(result.volume):
        assert score.errors["voxel"] < 0.05
