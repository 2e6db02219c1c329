import shutil
import subprocess
from functools import reduce

import meshio
import pytest

from fem_epi import make_case, stability
from fem_epi.analysis.global_stability.assessment import assess
from fem_epi.cli.stability_latex import _name
from fem_epi.cli.stability_text import print_stability
from fem_epi.domain import shapes
from tests.builders import side_by_side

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
    for words in ("beta/(mu + sigma)", "The list is complete", "trace", "determinant", "R_j"):
        assert words in outcome.out


def test_the_printout_holds_the_modes_that_decide_and_details_hold_all(cli, folder):
    short, long = (
        cli("stability", folder, "--set", "diffusion.I=1", *more).out for more in ((), ["--details"])
    )
    rows = [line.split()[0] for line in short.splitlines() if line.startswith(7 * " ")]
    assert rows == ["mode", "0", "1", "2", "mode", "0", "1"]  # 0.3 - (j*pi/10)^2 changes sign after mode 1
    assert "Not established" not in short and "determinant" not in short
    assert "determinant" in long and "Volterra-Lyapunov" in long and "\n    19 " in long


def test_ten_islands_fit_on_a_screen(capfd):
    mesh = reduce(side_by_side, [shapes.interval((0, 1), 8)] * 10)
    initial = {"S": 1.0 + mesh.pieces, "I": 0.0}
    tables = {"parameters": {"beta": 0.3, "gamma": 1}, "diffusion": {"S": 1, "I": 1}, "initial": initial}
    islands = make_case("sis", domain=mesh, **tables)
    result = stability(islands)
    print_stability(islands, result, assess(islands, result), all_modes=False)
    printed = capfd.readouterr().out
    assert printed.count("\n") < 45
    assert "pieces 0 to 2: R0 = 0.3 to 0.9; disease-free stable" in printed
    assert "pieces 3 to 9: R0 = 1.2 to 3; disease-free unstable, endemic stable" in printed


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
    assert (document["speed"], free["invasion"], endemic["invasion"]) == (None, {"I": pytest.approx(3)}, {})
    moving = cli("stability", folder, "--json", "--set", "diffusion.I=3").json
    assert moving["speed"] == moving["front"]["speed"] == pytest.approx(2 * (3 * 0.3) ** 0.5)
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


SEASONS = """
model = "sis"
parameters = { beta = "b0*(1 + 0.5*cos(2*pi*t/365))", b0 = 0.08, gamma = 0.1 }
initial = { S = 0.999, I = 0.001 }
"""


def test_the_periodic_R0_leads_the_verdict_and_R0_keeps_its_meaning(cli, tmp_path):
    (tmp_path / "case.toml").write_text(SEASONS)
    printed = cli("stability", tmp_path).out
    assert "stable (periodic R0 = 0.8), so a few cases die out" in printed.splitlines()[0]
    assert "exp(-7.3)" in printed and "outbreak" not in printed
    document = cli("stability", tmp_path, "--json").json
    found = [document["R0"], *(document["periodic"][key] for key in ("period", "R0", "growth"))]
    assert found == pytest.approx([1.2, 365, 0.8, -0.02])


@pytest.mark.slow
def test_sweep_finds_the_threshold_of_the_periodic_R0(cli, tmp_path):
    (tmp_path / "case.toml").write_text(SEASONS)
    (found,) = cli("sweep", tmp_path, "b0=0.02:0.2:5", "--json").json["thresholds"]
    assert (found["kind"], found["value"]) == ("R0=1", pytest.approx(0.1, rel=1e-7))


PAPER = """title = "Città & 100% β_1 \\\\input{x}"
domain = { interval = [0, 10], cells = 20 }
parameters = { Lambda = 1, mu = 0.1, beta = 0.06, s = 0.2 }
diffusion = { S = 2, I = 0.5 }
[model]
compartments = ["S", "I"]
infected = ["I"]
flows = ["-> S: Lambda", "S -> I: beta*S*I", "S ->: mu*S", "I ->: (mu + s)*I"]
"""


@pytest.mark.parametrize("beta", ["0.06", "0.06*(1 + x/10)"])
def test_the_latex_file_holds_the_analysis_and_compiles(beta, cli, tmp_path):
    (tmp_path / "case.toml").write_text(PAPER, encoding="utf-8")
    cli("stability", tmp_path, "--set", f"parameters.beta={beta}", "--latex", tmp_path / "paper.tex")
    text = (tmp_path / "paper.tex").read_text(encoding="ascii")
    assert r"F = \begin{pmatrix}S \beta\end{pmatrix}, \qquad V = \begin{pmatrix}\mu + s\end{pmatrix}" in text
    assert r"\input" not in text
    # At S = 5 and I = 5/3, J = [[-0.2, -0.3], [0.1, 0]]. The model has taken the letter s.
    polynomial = r"z^{2} + \left(2.5 \lambda + 0.2\right) z + \left(\lambda^{2} + 0.1 \lambda + 0.03\right)"
    assert (polynomial in text) == (beta == "0.06")
    if shutil.which("pdflatex"):
        subprocess.run(
            ["pdflatex", "-halt-on-error", "-interaction=batchmode", "paper"], cwd=tmp_path, check=True
        )


def test_sixteen_groups_fit_a_screen(cli, tmp_path):
    names, contacts = (
        [f"aged{5 * g}" for g in range(16)],
        [[0.25 + (g == h) for h in range(16)] for g in range(16)],
    )
    (tmp_path / "case.toml").write_text(
        f"groups = {{ names = {names} }}\nparameters = {{ beta = 0.4 }}\ninitial = {{ S = 1000, I = 1 }}\n"
        f'couplings = {{ met = {{ of = "I/(S + I + R)", contacts = {contacts} }} }}\n'
        '[model]\ncompartments = ["S", "I", "R"]\ninfected = ["I"]\n'
        'flows = ["S -> I: beta*S*met", "I -> R: I", "R -> S: R/4"]\n'
    )
    text = cli("stability", tmp_path).out
    assert len(text.splitlines()) <= 24
    assert (
        "(R0 = 2)" in text
        and "aged75 6%" in text
        and "over all groups, S = 8008, I = 1601.6, R = 6406.4" in text
    )


def test_latex_keeps_the_parts_of_a_name_apart():
    names = [_name(name) for name in ("I_0_4", "beta2", "birth_old")]
    assert names == ["I_{0,4}", r"\beta_{2}", r"{\,\mathrm{birth}_{\mathrm{old}}\,}"]
