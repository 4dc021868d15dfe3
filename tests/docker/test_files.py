"""No Docker engine is needed: the files are read, and their commands checked outside it."""

import base64
import json
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
import typer.main
import yaml

from gadgets.chain import chain_files, load_chain
from gadgets.server import Server
from gadgets.server.request import Request
from mrdio.header import Header
from mrdio.messages import Config, Text
from spinline.cli import application
from tests.mrdio.test_header import TREE

DOCKER = Path(__file__).parents[2] / "docker"
DOCKERFILE = (DOCKER / "Dockerfile").read_text()
COMPOSE = yaml.safe_load((DOCKER / "compose.yaml").read_text())
STARTS = [json.loads(line) for line in re.findall(r"^CMD (.*)", DOCKERFILE, re.MULTILINE)]
COMMANDS = [shlex.split(service["command"]) for service in COMPOSE["services"].values()]


@pytest.fixture(scope="module")
def label():
    printed = subprocess.check_output([sys.executable, "-m", "gadgets.openrecon"])
    return json.loads(base64.b64decode(printed))


def test_the_label_keeps_to_openrecons_rules(label):
    assert set(label) == {"general", "reconstruction", "parameters"}
    assert len(label["general"]["regulatory_information"]) == 11
    assert re.fullmatch(r"\d+\.\d+\.\d+", label["general"]["version"])
    assert len(label["parameters"]) <= 14
    for parameter in label["parameters"]:
        assert re.fullmatch("[A-Za-z0-9]+", parameter["id"])
        assert len(parameter.get("unit", {"en": ""})["en"]) <= 3
        if parameter["type"] == "double":
            tenths = [10 * parameter[key] for key in ("minimum", "default", "maximum")]
            assert tenths == pytest.approx(sorted(map(round, tenths)))


def test_the_consoles_defaults_change_no_chain(label):
    defaults = {one["id"]: str(one["default"]) for one in label["parameters"][1:]}

    assert [one["id"] for one in label["parameters"][0]["values"][1:]] == sorted(chain_files())
    for name in chain_files():
        assert load_chain(name, defaults, remote=True) == load_chain(name)


@pytest.mark.parametrize("in_header", [False, True])
def test_the_operators_choices_arrive_in_json_or_in_the_header(in_header):
    chosen = {"config": "t2map", "decayFitDotDropFirst": "True", "iltDotCutoff": "40"}
    header, request = Header.build(TREE, chosen if in_header else None), Request()
    request.take(Config("openrecon"))
    request.take(Text(json.dumps({"parameters": {} if in_header else chosen})))

    chain = load_chain(request.chain(header), request.settings, header=header, remote=True)

    assert {stage.name: stage.gadget for stage in chain.stages}["decay_fit"].drop_first is True


@pytest.mark.parametrize(
    "command", [c for c in STARTS + COMMANDS if c[0] == "spinline"], ids=" ".join
)
def test_each_start_command_has_only_options_that_exist(command):
    subcommand = typer.main.get_command(application()).commands[command[1]]

    context = subcommand.make_context(command[1], command[2:])

    assert context.params["insecure"] == any("0.0.0.0" in word for word in command)


def test_compose_publishes_on_loopback_only_and_keeps_the_spool():
    services = COMPOSE["services"]

    assert all(p.startswith("127.0.0.1:") for s in services.values() for p in s.get("ports", []))
    assert "spool:/spool" in services["server"]["volumes"]
    assert "spool" in COMPOSE["volumes"]
    assert services["scheduler"]["networks"] == services["worker"]["networks"] == ["cluster"]
    assert COMPOSE["networks"]["cluster"]["internal"]
    assert re.search(r"AS server\nUSER spinline\n(?!.*FROM)", DOCKERFILE, re.DOTALL)


def test_the_health_check_tells_a_live_server_and_leaves_no_scan(tmp_path):
    with Server(spool=tmp_path) as server:
        check = [sys.executable, DOCKER / "health.py", str(server.mrd_port)]
        assert subprocess.run(check).returncode == 0
    assert subprocess.run(check, capture_output=True).returncode == 1
    assert not list(tmp_path.glob("*/scan.spool"))
