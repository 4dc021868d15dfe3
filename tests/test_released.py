"""What has been released stays. `python -m tests.test_released` adds today's names to the list."""

import dataclasses
import importlib
import inspect
from pathlib import Path

import typer.main

from gadgets.chain import chain_files, load_chain
from sequencer import load_protocol
from spinline.cli import application

RELEASED = Path(__file__).with_name("released.txt")
PROTOCOLS = Path(__file__).parents[1] / "sequencer/protocols"
PACKAGES = "spinline mrdio gadgets gadgets.server gadgets.plan sequencer recon recon.relaxometry"


def public_names():
    for name, command in typer.main.get_command(application()).commands.items():
        yield f"command {name}"
        flags = (flag for option in command.params for flag in option.opts)
        yield from (f"command {name} {flag}" for flag in flags if flag.startswith("-"))
    for chain in chain_files():
        for stage in load_chain(chain).stages:
            yield f"chain {chain} {stage.name}"
            yield from (f"setting {stage.name}.{key}" for key in stage.settings())
    for path in PROTOCOLS.glob("*.toml"):
        protocol = load_protocol(path.stem)
        yield f"protocol {path.stem}"
        yield from (f"kind {protocol.kind} {key.name}" for key in dataclasses.fields(protocol))
    for module in map(importlib.import_module, PACKAGES.split()):
        for name in module.__all__:
            yield f"python {module.__name__}.{name}"
            if inspect.isfunction(exported := getattr(module, name)):
                arguments = inspect.signature(exported).parameters
                yield from (f"python {module.__name__}.{name} {one}" for one in arguments)


def test_no_released_name_is_gone():
    assert not set(RELEASED.read_text().splitlines()) - set(public_names())


if __name__ == "__main__":
    names = {*RELEASED.read_text().splitlines(), *public_names()}
    RELEASED.write_text("".join(f"{name}\n" for name in sorted(names)))
