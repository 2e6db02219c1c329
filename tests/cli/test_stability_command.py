import meshio
import pytest

CASE = """
model = "si-standard"
domain = { interval = [0, 10], cells = 50 }
parameters = { Lambda = 1, mu = 0.1, beta = 0.6, sigma = 0.2 }
diffusion = { S = 1, I = 0 }
"""


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "case.toml").write_text(CASE)
    return tmp_path


def test_the_printout_opens_with_the_verdict(cli, folder):
    outcome = cli("stability", folder, "-k", 3)
    assert outcome.out.splitlines()[0] == (
        "The disease-free state is unstable (R0 = 2), so a few cases start an outbreak; "
        "the endemic equilibrium is stable."
    )
    for words in ("beta/(mu + sigma)", "The list is complete", "trace", "determinant", "R_j", "Global"):
        assert words in outcome.out


def test_json_has_the_promised_keys_and_null_for_a_band_without_end(cli, folder):
    document = cli("stability", folder, "-k", 3, "--json", "--set", "parameters.beta=0.9").json
    free, endemic = document["equilibria"]
    assert document["R0"] == pytest.approx(3) and "global" in document
    assert (free["kind"], free["verdict"], free["unstable_bands"]) == (
        "disease-free",
        "unstable",
        [[0, None]],
    )
    assert (endemic["well_mixed"], endemic["unstable_modes"]) == ("stable", [])
    assert [(mode["index"], mode["growth"]) for mode in free["modes"]] == [
        (j, pytest.approx(0.6)) for j in range(3)
    ]
    assert free["modes"][1]["lambda"] == pytest.approx(0.09869604)


@pytest.mark.parametrize("beta", ["0.6", "0.6 + 0.001*cos(x)"])
def test_the_states_are_written_for_paraview(cli, folder, beta):
    settings = ("--set", f"parameters.beta={beta}", "--set", "diffusion.I=1")
    assert cli("stability", folder, "-o", folder / "risk.vtu", *settings).status == 0
    fields = meshio.read(folder / "risk.vtu").point_data
    assert fields["I_2_endemic"] == pytest.approx(2.5, rel=0.01)
    assert fields["risk"].max() == 1


@pytest.mark.parametrize("flags", [("-k", "0"), ("--at", "nan"), ("-o", "risk.png")])
def test_bad_flags_exit_2_with_one_line(cli, folder, flags):
    outcome = cli("stability", folder, *flags)
    assert (outcome.status, outcome.out, outcome.err.count("\n")) == (2, "", 1)
