import pytest

from fem_epi.stepping.compiled import team as teams


@pytest.fixture(params=[1, 3], ids=["one thread", "three threads"])
def team(request, monkeypatch):
    monkeypatch.setenv("FEM_EPI_THREADS", str(request.param))
    monkeypatch.setattr(teams, "_LEAST_SHARE", 20)
    with teams.Team(1000) as threads:
        yield threads
