from types import SimpleNamespace

import psutil
import pytest

from fem_epi import InputError, limits


def test_memory_is_the_machine_s_on_windows_too(monkeypatch):
    monkeypatch.setattr(limits, "sys", SimpleNamespace(platform="win32"))
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(total=12345))
    assert limits.memory_bytes() == 12345


def test_a_rank_counts_its_share_and_the_whole_mesh(monkeypatch):
    monkeypatch.setattr(limits, "memory_bytes", lambda: 8 * 2**30)
    with limits.shared_among(16):
        limits.require_memory(1e7, 2, 5)
        with pytest.raises(InputError, match="memory limit"):
            limits.require_memory(1e8, 2, 5)
    with pytest.raises(InputError, match="memory limit"):
        limits.require_memory(1e7, 2, 5)
