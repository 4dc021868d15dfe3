import pytest

from gadgets.server import Server
from spinline.console.launcher import Console
from tests.gadgets.server.support import CHAINS
from tests.spinline.console.support import TINY_PROTOCOL, Client


@pytest.fixture(scope="package")
def server(tmp_path_factory):
    with Server(spool=tmp_path_factory.mktemp("spool"), chains=[CHAINS]) as running:
        yield running


@pytest.fixture(scope="package")
def client(server, tmp_path_factory):
    folder = tmp_path_factory.mktemp("protocols")
    (folder / "tiny.toml").write_text(TINY_PROTOCOL)
    (folder / "broken.toml").write_text('kind = "tomography"')
    with Console(server, port=0, chains=[CHAINS], protocols=[folder]) as console:
        yield Client(console.url)
