import pytest


@pytest.fixture(autouse=True)
def one_process(monkeypatch):
    """Starting workers would take longer than most of these fits."""
    monkeypatch.setenv("FEM_EPI_THREADS", "1")
