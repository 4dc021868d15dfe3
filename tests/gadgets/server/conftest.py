import pytest

from gadgets.server import Server
from tests.gadgets.server.support import CHAINS


@pytest.fixture(scope="package")
def server(tmp_path_factory):
    with Server(spool=tmp_path_factory.mktemp("spool"), chains=[CHAINS]) as running:
        yield running


@pytest.fixture(params=["zmq_url", "mrd_url"])
def url(request, server):
    return getattr(server, request.param)
