"""An equation that is set wrongly is a wrong answer, so the markup is read back and evaluated."""

import unicodedata
from xml.etree import ElementTree

import pytest
import sympy

from fem_epi.model.expressions import names_in, parse
from fem_epi.model.loading import built_in_names, load_model
from fem_epi.model.program import evaluate
from fem_epi.presentation.report.equations import describe_model
from fem_epi.presentation.report.mathml import Printer, symbol

SIGNS = {"−": "-", "×": "*", "≤": "<=", "=": "==", "[": "(", "]": ")"}


def as_text(node):
    parts = [as_text(child) for child in node]
    if node.tag == "mi" and len(node.text) == 1 and not node.text.isascii():
        _, size, _, name = unicodedata.name(node.text).lower().replace("lamda", "lambda").split()
        return name.capitalize() if size == "capital" else name
    forms = {"mfrac": "(({})/({}))", "msup": "{}^({})", "msqrt": "sqrt({})", "mspace": "*", "msub": "{}{}"}
    if node.tag in forms:
        return forms[node.tag].format(*parts)
    return SIGNS.get(node.text, node.text or "".join(parts))


def assert_means(markup, expression):
    read = parse(as_text(ElementTree.fromstring(f"<mrow>{markup}</mrow>")), "read")
    values = {name: 0.3 + 0.173 * place for place, name in enumerate(sorted(names_in(read, expression)))}
    assert evaluate(read, values) == pytest.approx(evaluate(expression, values), rel=1e-9)


@pytest.mark.parametrize(
    "text",
    [
        "-beta1*S*I/(1 + k*I)^2 + 3/7 - 0.25*S",
        "-(a + b)*S - 1",
        "a/(b*c)/3 - 2.5e-9*S^(-1/2) + 1e20/I",
        "exp(-a*t)*sin(2*pi*t/365)^2 - (b - a)^(c - 1) + 2^S + (1/3)^I + (a*b)^c",
        "where(t < 30, a, b - c)*max(S, 1 - I) + (S >= I)*abs(a - 1) - log(1 + I)/sqrt(S + 1)",
        "0",
    ],
)
def test_expressions_keep_their_value(text):
    assert_means(Printer(["S", "I"])(parse(text, "")), parse(text, ""))


@pytest.mark.parametrize("name", built_in_names())
def test_every_built_in_model_is_set_as_it_is_solved(name):
    model = load_model(name)
    equations = describe_model({"model": dict(model.table)})["equations"]
    definitions = {sympy.Symbol(key): value for key, value in model.definitions.items()}
    for (_, terms), reaction in zip(equations, model.reactions, strict=True):
        read = parse(as_text(ElementTree.fromstring(f"<mrow>{''.join(terms)}</mrow>")), "read")
        unlowered = {each: sympy.Symbol(each.name.replace("_", "")) for each in reaction.free_symbols}
        assert sympy.cancel((read.subs(definitions) - reaction).subs(unlowered)) == 0


def test_factors_come_as_papers_write_them():
    markup = Printer(["S", "I"])(parse("I*S*beta_1*2", ""))
    assert "".join(ElementTree.fromstring(markup).itertext()) == "2β1SI"
    assert symbol("<b>") == "<mi>&lt;b&gt;</mi>"
