import numpy as np
import pytest

from gadgets.cache import CacheEntry


@pytest.fixture
def entry(tmp_path, monkeypatch):
    monkeypatch.setenv("SPINLINE_CACHE", str(tmp_path))
    entry = CacheEntry("test", {"times": np.arange(3.0)})
    entry.store({"a": np.arange(50.0), "b": np.ones(2)})
    return entry


def test_arrays_come_back_for_the_same_recipe_only(entry):
    assert CacheEntry("test", {"times": [0.0, 1.0, 2.0]}).load()["a"].tolist() == list(range(50))
    assert CacheEntry("test", {"times": [0.0, 1.0, 2.001]}).load() is None


def test_damage_anywhere_never_gives_wrong_arrays(entry):
    whole = entry.path.read_bytes()
    for place in range(0, len(whole), 5):
        entry.path.write_bytes(whole[:place] + bytes([whole[place] ^ 0x55]) + whole[place + 1 :])
        arrays = entry.load()
        assert arrays is None or (arrays["a"].tolist(), len(arrays["b"])) == (list(range(50)), 2)
    entry.path.write_bytes(whole[:100])
    assert entry.load() is None
