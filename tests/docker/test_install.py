"""The image's install and start commands, run in a new virtual environment in place of Docker."""

import json
import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
from contextlib import suppress

import pytest
from distributed import Client

from tests.dask_cluster import LOOPBACK, free_port, listening_hosts
from tests.docker.test_files import COMPOSE, DOCKER, DOCKERFILE, STARTS
from tests.gadgets.server.support import eventually

pytestmark = pytest.mark.shared

HEALTH = json.loads(re.search(r"^HEALTHCHECK .* CMD (.*)", DOCKERFILE, re.MULTILINE)[1])


def rooted(text, root):
    return re.sub(r"(?<![\w/])/(?=source|opt|spool|cache)", f"{root}/", text)


def copy_context(target):
    """Copy what the dockerignore admits: it shuts out everything, and lists the exceptions."""
    first, *admitted, last = re.findall(
        r"^[^#\n].*", (DOCKER / "Dockerfile.dockerignore").read_text(), re.MULTILINE
    )
    assert (first, last) == ("*", "**/__pycache__")
    for line in admitted:
        name = line.removeprefix("!")
        source, copy = DOCKER.parent / name, target / name
        copy.parent.mkdir(parents=True, exist_ok=True)
        if source.is_dir():
            shutil.copytree(source, copy, ignore=shutil.ignore_patterns("__pycache__"))
        else:
            shutil.copy(source, copy)


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    """The image's file system: the build stage is run, and then its source is removed."""
    root = tmp_path_factory.mktemp("image")
    copy_context(root / "source")
    for line in re.findall(r"^RUN (.*)", DOCKERFILE.split("\nFROM ")[1], re.MULTILINE):
        command = [sys.executable if word == "python" else word for word in shlex.split(line)]
        quickly = os.environ | {"PIP_COMPILE": "false"}
        subprocess.run([rooted(word, root) for word in command], check=True, env=quickly)
    for name, copy in re.findall(r"^COPY (\w\S*) (\S+)", DOCKERFILE, re.MULTILINE):
        shutil.copy(root / "source" / name, rooted(copy, root))
    shutil.rmtree(root / "source")
    yield root
    shutil.rmtree(root)


class Containers:
    """Runs commands with the image's variables, on loopback, free ports and temporary folders."""

    def __init__(self, root, home):
        self._root, self._home, self.processes = root, home, []
        self.ports = {port: str(free_port()) for port in ("8786", "9002", "9003", "9004", "9010")}
        line = rooted(re.search(r"^ENV (.*)", DOCKERFILE, re.MULTILINE)[1], root)
        self._variables = dict(os.path.expandvars(pair).split("=", 1) for pair in line.split())
        self._variables |= {"HOME": str(home), "TMPDIR": str(home)}

    def start(self, command):
        """Options that the image leaves at fixed ports or on all interfaces are added."""
        if command[0] == "dask":
            command = [*command, *LOOPBACK]
        elif "--zmq" not in command:
            command = [*command, "--zmq", "tcp://127.0.0.1:0", "--console-port", "0"]
        self.processes.append(self._open(command, stdout=subprocess.PIPE))
        return self.processes[-1]

    def run(self, *command):
        """Return the exit status and the errors."""
        process = self._open(command, stderr=subprocess.PIPE)
        errors = process.communicate(timeout=900)[1]
        return process.returncode, errors

    def _open(self, command, **pipes):
        words = [re.sub(r"0\.0\.0\.0|scheduler(?=:)", "127.0.0.1", word) for word in command]
        words = [re.sub(r"\b\d{4}$", lambda port: self.ports[port[0]], word) for word in words]
        return subprocess.Popen(
            [rooted(word, self._root) for word in words],
            cwd=self._home,
            env=self._variables,
            text=True,
            start_new_session=True,
            **pipes,
        )


@pytest.fixture
def containers(root, tmp_path):
    started = Containers(root, tmp_path)
    yield started
    for process in started.processes:
        with process, suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)


@pytest.mark.parametrize("command", STARTS, ids=["openrecon", "server"])
def test_each_image_starts_is_healthy_and_stops_on_sigterm(containers, command):
    server = containers.start(command)

    assert "spinline is ready" in server.stdout.readline()
    assert listening_hosts([server]) == {"127.0.0.1"}
    assert containers.run(*HEALTH) == (0, "")
    server.terminate()
    assert server.wait(60) == 0
    assert containers.run(*HEALTH)[0] == 1


def test_the_compose_services_work_together(containers, root, tmp_path):
    def up(name):
        return containers.start(shlex.split(COMPOSE["services"][name]["command"]))

    scanner, _, _ = map(up, ("scanner", "scheduler", "worker"))
    address = f"tcp://127.0.0.1:{containers.ports['8786']}"
    with Client(address, timeout=300, set_as_default=False) as client:
        eventually(client.nthreads, 300)
    assert "spinline is ready" in up("server").stdout.readline()
    assert "Simulated scanner" in scanner.stdout.readline()
    assert listening_hosts(containers.processes) == {"127.0.0.1"}

    assert containers.run(*HEALTH) == (0, "")
    scan = "scan cartesian --scanner tcp://127.0.0.1:9010 --to tcp://127.0.0.1:9003 -o scan"
    status, errors = containers.run("spinline", *scan.split())
    assert status == 0, errors
    assert (tmp_path / "scan/magnitude.png").exists()
    assert list(root.glob("spool/*/scan.spool"))

    study = "design urea --acceleration 4 --trials 2 --control none --cluster tcp://scheduler:8786"
    status, errors = containers.run("spinline", *study.split())
    assert status == 0, errors
    assert "goes on here" not in errors
