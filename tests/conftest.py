import os
import signal
from pathlib import Path

import pytest
from hypothesis import settings

from tests.support import unavailable

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")

# A run started in the background ignores Ctrl-C, and so would the commands that tests interrupt.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(scope="session")
def shared():
    """The folder of sample scans and public data beside the project."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not folder.is_dir():
        unavailable("the folder ../shared of sample scans and public data is absent")
    return folder


@pytest.fixture(scope="session", autouse=True)
def _private_user_folders(tmp_path_factory):
    """Keep caches and spools of the tests out of the user's own."""
    for name in ("SPINLINE_CACHE", "XDG_STATE_HOME"):
        os.environ[name] = str(tmp_path_factory.mktemp(name.lower()))
