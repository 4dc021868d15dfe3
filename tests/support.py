"""Helpers shared by the tests."""

import os
import shutil
import subprocess
import sys

import numpy as np
import pytest


def unavailable(reason):
    """Skip the test, or fail it in CI, where everything must be present."""
    (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


def tool(name):
    """Return the path of an outside program."""
    return shutil.which(name) or unavailable(f"{name} is not installed")


def spinline(*arguments, cwd=None):
    """Run the command as a user would; returns the finished process."""
    command = [sys.executable, "-m", "spinline", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, cwd=cwd, timeout=900)


def assert_refused(process, *words):
    """A user's mistake gets a non-zero exit and a message with `words`, but no traceback."""
    assert process.returncode != 0
    assert "Traceback" not in process.stderr
    for word in words:
        assert word in process.stderr


def complex_noise(rng, *shape):
    """Complex Gaussian noise with E|n|^2 = 1."""
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)
