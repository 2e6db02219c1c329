from types import SimpleNamespace

import numpy as np
import pytest

from fem_epi import InputError
from fem_epi.model.loading import built_in_names, load_model
from fem_epi.model.program import Program
from fem_epi.model.structure import amplifying_groups, conservation_laws


def _open_si(v, incidence, removal):
    return [v.Lambda - incidence - v.mu * v.S, incidence - removal * v.I]


def _hiv(v):
    contacts = v.beta1 * v.c1 * v.I1 + v.beta2 * v.c2 * v.I2 + v.beta3 * v.c3 * v.A
    f = (1 - v.u1) * contacts * v.S / (v.S + v.I1 + v.I2 + v.A)
    return [
        v.Q0 - f - v.mu * v.S,
        f - (v.theta + v.delta + v.mu) * v.I1,
        v.theta * v.I1 - (v.delta + v.kappa + v.mu) * v.I2,
        v.delta * v.I1 + (v.delta + v.kappa) * v.I2 - (v.alpha + v.mu) * v.A,
    ]


def _sirs_saturated(v):
    f, g = v.beta * v.I * v.S / (1 + v.alpha * v.I), v.gamma * v.I * v.R / (1 + v.R)
    return [v.a - v.m * v.S - f + v.n * v.R, f - v.m * v.I - g, g - (v.m + v.n) * v.R]


def _seird(v):
    f = v.S * (v.beta_e * v.E + v.beta_i * v.I)
    ill = v.sigma * v.E - (v.gamma_r + v.gamma_d) * v.I
    return [-f, f - (v.sigma + v.gamma_e) * v.E, ill, v.gamma_e * v.E + v.gamma_r * v.I, v.gamma_d * v.I]


def _f(v):
    return v.beta * v.S * v.I


AS_PUBLISHED = {
    "si-standard": lambda v: _open_si(v, _f(v) / (v.S + v.I), v.mu + v.sigma),
    "si-standard-nonlinear": lambda v: _open_si(v, _f(v) / (1 + v.I) / (v.S + v.I), v.mu + v.sigma),
    "si-bilinear": lambda v: _open_si(v, _f(v) * v.alpha, v.sigma),
    "si-saturated": lambda v: _open_si(v, _f(v) * v.alpha / (1 + v.k * v.I), v.sigma),
    "si-capasso-serio": lambda v: _open_si(v, _f(v) * v.k / (1 + v.I / v.alpha), v.sigma),
    "sirs-saturated": _sirs_saturated,
    "hiv-aids": _hiv,
    "si": lambda v: [-_f(v), _f(v)],
    "sis": lambda v: [v.gamma * v.I - _f(v), _f(v) - v.gamma * v.I],
    "sir": lambda v: [-_f(v), _f(v) - v.gamma * v.I, v.gamma * v.I],
    "sirs": lambda v: [v.eta * v.R - _f(v), _f(v) - v.gamma * v.I, v.gamma * v.I - v.eta * v.R],
    "sei": lambda v: [-_f(v), _f(v) - v.sigma * v.E, v.sigma * v.E],
    "seir": lambda v: [-_f(v), _f(v) - v.sigma * v.E, v.sigma * v.E - v.gamma * v.I, v.gamma * v.I],
    "sis-allen": lambda v: [s * (_f(v) / (v.S + v.I) - v.gamma * v.I) for s in (-1, 1)],
    "seird": _seird,
}


@pytest.mark.parametrize("name", sorted({*built_in_names(), *AS_PUBLISHED}))
def test_built_in_models_are_the_published_ones(name):
    model, random = load_model(name), np.random.default_rng(1)
    values = {key: random.uniform(0.2, 2) for key in (*model.compartments, *model.parameters)}
    assert Program(model.reactions)(values) == pytest.approx(AS_PUBLISHED[name](SimpleNamespace(**values)))


def test_only_flows_from_uninfected_compartments_are_new_infections():
    assert list(map(str, load_model("seir").new_infections)) == ["I*S*beta", "0"]


def test_define_replaces_a_named_expression():
    assert load_model("si-saturated", define={"phi": "log(1 + I)"}).parameters == (
        "Lambda",
        "beta",
        "mu",
        "sigma",
    )


BASE = {"compartments": ["S", "I"], "infected": ["I"], "flows": ["S -> I: beta*S*I"]}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"flow": []}, "model.flow: unknown key. Did you mean 'flows'"),
        ({"flows": ["S -> J: 1"]}, "'J' is not a compartment"),
        ({"flows": ["S to I: 1"]}, "not a flow"),
        ({"flows": ["S -> S: 1"]}, "not a flow"),
        ({"infected": ["i"]}, "Did you mean 'I'"),
        ({"compartments": ["S", "I", "S"]}, "listed twice"),
        ({"compartments": ["S", "I", "t"]}, "reserved"),
        ({"compartments": ["S", "I", "=A1"]}, "not a name"),
        ({"compartments": [f"C{n}" for n in range(401)]}, "limit of 400"),
        ({"equations": {"S": "0", "I": "0"}}, "not both"),
        ({"define": {"a": "b", "b": "a"}}, "cycle"),
        ({"define": {"a0": "S"} | {f"a{n + 1}": f"a{n}*sin(a{n})" for n in range(40)}}, "limit"),
    ],
)
def test_bad_models_are_refused(change, message):
    with pytest.raises(InputError, match=message):
        load_model(BASE | change)


def test_a_model_file_of_a_later_format_is_refused(tmp_path):
    (tmp_path / "m.toml").write_text("format = 2\n[model]\n")
    with pytest.raises(InputError, match=r"m\.toml: format: 2 .* Upgrade"):
        load_model("m.toml", tmp_path)


@pytest.mark.parametrize(("births", "laws"), [(0.0, 1), (1e-9, 0)])
def test_conservation_follows_the_parameters(births, laws):
    constants = {"Lambda": births, "mu": 0.0, "sigma": 0.0, "beta": 1.0}
    assert len(conservation_laws(load_model("si-standard").reactions, constants)) == laws


def test_strains_and_self_feeding_compartments_amplify_apart():
    flows = ["S -> E: S*I/(S + J)", "E -> I: E", "S -> J: S*J/(S + I)", "I -> R: I"]
    strains = load_model({"compartments": list("SEIJR"), "infected": list("EIJ"), "flows": flows})
    assert amplifying_groups(strains) == [[1, 2], [3]]
    assert amplifying_groups(load_model("sirs-saturated")) == [[1], [2]]


def test_the_infection_that_is_met_can_be_replaced_and_is_otherwise_not_there():
    assert load_model("sis-allen").table["flows"][0] == "S -> I: beta*S*I/(S + I)"
    assert not load_model("sis-allen").definitions
    coupled = load_model("sis-allen", define={"I_met": "near"})
    assert coupled.new_infections == (coupled.parse("beta*S*near/(S + I)", "key"),)
