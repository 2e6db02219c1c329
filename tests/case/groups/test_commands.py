"""A case with groups equals the same one typed out, in every command that reads it."""

import json

import pytest

from fem_epi import InputError, load_case, simulate

COMMON = "[time]\nend = 30\nevery = 10\n[domain]\ninterval = [0, 4]\ncells = 8\n"
GROUPED = """
groups = { names = ["a", "b"] }
couplings = { met = { of = "I/(S + I)", contacts = [[3, 2], [1, 4]] } }
parameters = { beta = 0.1, gamma = { groups = { a = 0.2, b = 0.3 } } }
diffusion = { S = 0.1, I = 0.2 }
initial = { S = { groups = { a = 1, b = 2 } }, I = "S*x/100" }
model = { compartments = ["S", "I"], infected = ["I"], flows = ["S -> I: beta*S*met", "I -> S: gamma*I"] }
"""
TYPED = """
parameters = { beta = 0.1, gamma_a = 0.2, gamma_b = 0.3 }
diffusion = { S_a = 0.1, S_b = 0.1, I_a = 0.2, I_b = 0.2 }
initial = { S_a = 1, S_b = 2, I_a = "x/100", I_b = "x/50" }
[model]
compartments = ["S_a", "S_b", "I_a", "I_b"]
infected = ["I_a", "I_b"]
flows = [
  "S_a -> I_a: beta*S_a*(3*I_a/(S_a + I_a) + 2*I_b/(S_b + I_b))",
  "S_b -> I_b: beta*S_b*(I_a/(S_a + I_a) + 4*I_b/(S_b + I_b))",
  "I_a -> S_a: gamma_a*I_a",
  "I_b -> S_b: gamma_b*I_b",
]
"""


@pytest.fixture
def folders(tmp_path):
    for name, text in (("grouped", GROUPED), ("typed", TYPED)):
        (tmp_path / name).mkdir()
        (tmp_path / name / "case.toml").write_text(text + COMMON)
    return tmp_path / "grouped", tmp_path / "typed"


@pytest.mark.parametrize(
    ("arguments", "found"),
    [
        (["check"], lambda each: each["totals"]),
        (["run"], lambda each: [each["totals"][name] for name in ("S_a", "S_b", "I_a", "I_b")]),
        (["stability"], lambda each: each["R0"]),
        pytest.param(
            ["sweep", "beta=0.02:0.1:3"], lambda each: each["thresholds"][0]["value"], marks=pytest.mark.slow
        ),
        pytest.param(
            ["sweep", "gamma_b=0.2:0.5:3", "--set", "parameters.beta=0.05"],
            lambda each: each["thresholds"][0]["value"],
            marks=pytest.mark.slow,
        ),
    ],
)
def test_a_command_gives_the_same_numbers(cli, folders, arguments, found):
    outcomes = [cli(arguments[0], folder, *arguments[1:], "--json") for folder in folders]
    assert [each.status for each in outcomes] == [0, 0], outcomes[0].err
    grouped, typed = (found(json.loads(each.out)) for each in outcomes)
    assert grouped == pytest.approx(typed, rel=1e-5)


def test_check_and_run_speak_of_each_group(cli, folders):
    rows = [line.split() for line in cli("check", folders[0]).out.splitlines()]
    assert ["a", "4.08", "5", "3", "2"] in rows  # people, contacts a day, and with whom
    assert ["b", "8.16", "5", "1", "4"] in rows
    starts = [line.split()[:2] for line in cli("run", folders[0]).out.splitlines()]
    assert all(row in starts for row in (["S", "12"], ["a", "4.08"], ["b", "8.16"]))


def test_a_resume_goes_on_unless_the_matrix_has_changed(folders):
    output, whole = folders[0] / "output", simulate(load_case(folders[1]))
    simulate(load_case(folders[0], {"time.end": 10}), output)
    with pytest.raises(InputError, match="changed since"):
        simulate(load_case(folders[0], {"couplings.met.contacts.1.1": 3.1}), output, resume=True)
    resumed = simulate(load_case(folders[0]), output, resume=True)
    assert resumed.state(-1) == pytest.approx(whole.state(-1), rel=1e-3)
    by_group = resumed.incidence["new_infections_a"] + resumed.incidence["new_infections_b"]
    assert by_group == pytest.approx(whole.incidence["new_infections"], rel=1e-3)
