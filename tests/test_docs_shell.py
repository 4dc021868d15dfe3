"""The manual's shell examples: all are parsed, and all but the exempt ones are run."""

import os
import re
import shlex
import signal
import subprocess
import sys
from contextlib import suppress
from itertools import pairwise
from pathlib import Path

import psutil
import pytest
import typer.main

from sequencer.loading import built_in_protocols
from spinline.cli import application
from tests.dask_cluster import free_port, listening_hosts
from tests.docs_inputs import provide
from tests.gadgets.server.support import eventually
from tests.support import tool
from tests.test_docs import PAGES, ROOT, each_page

EXEMPT = {
    r"pip install|python3 -m venv|\.venv/bin/pip": "It installs; .ci/run does that.",
    r"\.venv/bin/pytest": ".ci/run runs it.",
    r"spinline demo( joint)?$": ".ci/run runs it, from a wheel and from git.",
    r"spinline demo --open": "The same scan again; the README's example runs --open.",
    r"python (-m )?benchmarks": "It takes minutes.",
    r"python -m tests\.fuzz": "It needs atheris, and takes a minute.",
}
EXEMPT_PAGES = {"docker.md": "It needs a Docker engine; tests/docker runs the image's commands."}
# A command that keeps running, and what it prints when the next may start.
SERVICES = {
    r"spinline serve": "spinline is ready",
    r"spinline scanner": "Simulated scanner at",
    r"spinline demo .*--open": "Ctrl-C ends the console",
    r"python docs/examples/scanner_adapter": "tcp://",
    r"dask scheduler": "Scheduler at",
    r"dask worker": "Registered to",
}
DEFAULT_PORTS = {
    "spinline serve": {"--zmq": "tcp://127.0.0.1:9003", "--mrd-port": 9002, "--console-port": 9004},
    "spinline scanner": {"--zmq": "tcp://127.0.0.1:9010"},
}
_BLOCK = re.compile(r"^```(\w*)\n((?s:.*?))^```|(?<=\n\n)((?: {4}.*\n)+)", re.MULTILINE)
_PROGRAM = re.compile(r"^\s*(spinline|python3?|pip|pytest|docker|dask) [\w'\"-]", re.MULTILINE)


def commands(page):
    """Return the commands in `sh` blocks, others that name a program, and the README's table."""
    found = []
    for language, fenced, indented in _BLOCK.findall(page.read_text()):
        text = fenced + indented
        if language in ("sh", "bash", "shell") or (not language and _PROGRAM.search(text)):
            text = re.sub(r"(^|\s)#.*", "", text).replace("\\\n", " ").replace(" && ", "\n")
            lines = (" ".join(line.removesuffix("&").split()) for line in text.splitlines())
            found += [
                line.removeprefix(".venv/bin/") if "spinline" in line else line for line in lines
            ]
    found += re.findall(r"^\| [^|`]+ \| `(spinline [^`]*)` \| \[", page.read_text(), re.MULTILINE)
    return list(filter(None, found))


def to_run(page):
    return [
        command
        for command in commands(page)
        if page.name not in EXEMPT_PAGES and not re.match("|".join(EXEMPT), command)
    ]


class Reader:
    """Types one page's commands in one folder, with every address moved to loopback."""

    def __init__(self, page, folder):
        self._page, self._folder, self._services = page, folder, {}
        self._ports = {port: str(free_port()) for port in ("8786", "9002", "9003", "9004", "9010")}
        path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
        self._variables = os.environ | {
            "PATH": path,
            "BROWSER": "true",
            "TMPDIR": str(folder.parent),
        }
        (folder / "docs").symlink_to(ROOT / "docs")

    def type(self, command):
        words = shlex.split(command)
        for previous, word in pairwise(words):
            path = self._folder / word.rpartition("=")[2]
            if previous != "-o" and words[0] == "spinline" and not path.exists():
                provide(path, self._page.stem)
        if words[0] == "openssl":
            tool("openssl")
        service = next((pattern for pattern in SERVICES if re.match(pattern, command)), None)
        if service:
            self._start(service, command)
        else:
            self._run(_shortened(command))
        if "-o" in words:
            assert (self._folder / words[words.index("-o") + 1]).exists(), command

    def leave(self):
        for service in reversed(list(self._services)):
            self._stop(service)

    def _run(self, command):
        process, log = self._open(command)
        try:
            status = process.wait(900)
        finally:
            _kill(process)
        print(f"$ {command}\n{log.read_text()}")
        assert status == 0, command
        assert not re.search("Traceback|goes on here", log.read_text()), command

    def _start(self, service, command):
        if service in self._services:  # It holds the ports.
            self._stop(service)
        for option, value in DEFAULT_PORTS.get(service, {}).items():
            command += "" if option in command else f" {option} {value}"
        process, log = self._open(command)
        self._services[service] = process
        eventually(lambda: SERVICES[service] in log.read_text() or process.poll() is not None, 900)
        print(f"$ {command} &\n{log.read_text()}")
        assert process.poll() is None, command
        assert eventually(lambda: _hosts(process)) == {"127.0.0.1"}, command

    def _stop(self, service):
        process = self._services.pop(service)
        process.terminate()
        with suppress(subprocess.TimeoutExpired):
            process.wait(30)
        _kill(process)

    def _open(self, command):
        command = command.replace("192.168.2.0/", "127.0.0.0/")
        command = re.sub(r"\b(0\.0\.0\.0|192\.168\.2\.\d+|HOST)\b", "127.0.0.1", command)
        command = re.sub(
            r"(127\.0\.0\.1:|port )(\d{4})\b", lambda at: at[1] + self._ports[at[2]], command
        )
        ours = [f"127.0.0.1:{port}" for port in self._ports.values()]
        assert all(address in ours for address in re.findall(r"://(\S+)", command)), command
        log = self._folder.parent / f"{len(list(self._folder.parent.glob('*.log')))}.log"
        with log.open("w") as output:
            process = subprocess.Popen(
                ["bash", "-c", f"exec {command}"],
                cwd=self._folder,
                env=self._variables,
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                start_new_session=True,
            )
        return process, log


def _shortened(command):
    """A study gets one trial, no control, and one acceleration unless it names its own."""
    if not command.startswith("spinline design"):
        return command
    acceleration = "" if "--acceleration" in command else " --acceleration 5"
    return f"{command}{acceleration} --trials 1 --control none"


def _hosts(process):
    with suppress(psutil.NoSuchProcess):  # A short-lived child; the caller looks again.
        return listening_hosts([process])


def _kill(process):
    with suppress(ProcessLookupError):
        os.killpg(process.pid, signal.SIGKILL)
    process.wait()


@each_page
def test_every_command_parses(page):
    known = typer.main.get_command(application()).commands

    for command in commands(page):
        if typed := re.search(r"(?:^|spinline )spinline (.*)", command):  # Also after an image.
            name, *arguments = shlex.split(typed[1])
            protocol = known[name].make_context(name, arguments).params.get("protocol")
            if protocol and name != "design" and not protocol.endswith(".toml"):
                assert protocol in built_in_protocols(), command
        elif script := re.match(r"python (?:-m )?((?:benchmarks|tests|docs)\S+)", command):
            path = ROOT / script[1].removesuffix(".py").replace(".", "/")
            assert path.is_dir() or path.with_suffix(".py").exists(), command


@pytest.mark.shared
@pytest.mark.parametrize("page", [page for page in PAGES if to_run(page)], ids=lambda p: p.name)
def test_the_shell_examples_run(page, tmp_path):
    (tmp_path / "work").mkdir()
    reader = Reader(page, tmp_path / "work")
    try:
        for command in to_run(page):
            reader.type(command)
    finally:
        reader.leave()
