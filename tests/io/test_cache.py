import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from xsep.io.cache import cached


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("XSEP_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


def fetch(value, key="model"):
    return cached(key, lambda: {"a": np.full(500, value), "b": np.arange(3)})["a"].mean()


def test_an_entry_is_made_once_for_each_key():
    assert [fetch(1), fetch(2), fetch(3, "other")] == [1, 1, 3]


@pytest.mark.parametrize(
    "damage",
    [lambda b: b"", lambda b: b[:-40], lambda b: b[:900] + b"\xff" + b[901:], lambda b: b"text"],
)
def test_a_damaged_entry_is_replaced(folder, damage):
    fetch(1)
    path = folder / "model.npz"
    path.write_bytes(damage(path.read_bytes()))
    assert [fetch(2), fetch(3)] == [2, 2]


def test_pickles_and_entries_of_other_keys_are_not_used(folder):
    fetch(1, "other")
    (folder / "other.npz").rename(folder / "model.npz")
    assert fetch(2) == 2
    np.savez(folder / "model.npz", a=np.array([7], object), cache_key=["model", "a"])
    assert fetch(3) == 3


def test_a_folder_that_cannot_be_made_is_done_without(folder):
    folder.write_text("a file is in the way")
    assert [fetch(1), fetch(2)] == [1, 2]


def test_a_read_only_folder_is_still_read(folder):
    fetch(1)
    folder.chmod(0o500)
    if os.access(folder, os.W_OK):
        pytest.skip("this user may write anywhere")
    assert [fetch(2), fetch(3, "other"), fetch(4, "other")] == [1, 3, 4]


def test_writers_at_once_leave_one_whole_entry(folder):
    with ThreadPoolExecutor(8) as pool:
        assert set(pool.map(fetch, range(32))) <= set(range(32))
    assert [path.name for path in folder.iterdir()] == ["model.npz"]
    assert fetch(99) in range(32)
