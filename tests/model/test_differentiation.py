"""The derivatives of a Program are those of SymPy, at ties and on empty land too."""

import numpy as np
import pytest
import sympy

from fem_epi.model.differentiation import directional_program, jacobian_program, vanishing
from fem_epi.model.expressions import parse
from fem_epi.model.model import derivatives
from fem_epi.model.program import Program

TEXTS = [
    "a*b/(a + b) - b^3/(1 + c*a)^2 + a^7",
    "exp(-a*b)*log(1 + b) + sqrt(a + c) + (1 + a)^(b + c) + a^c",
    "sin(a)*cos(b) + tan(a/9)*tanh(b)",
    "min(a, b)*max(2*a, b, 1) + abs(a - b) + where(a < b, a^2, c*b)",
    "mod(3*a, 1 + b) + floor(a)*b",
    "c",
]


def test_every_operation_has_sympys_derivative():
    expressions = [parse(text, "") for text in TEXTS]
    a, b = np.c_[3 * np.random.default_rng(0).random((2, 30)), [0, 0], [1, 1], [0, 2], [0.5, 0.3]]
    values = {"a": a, "b": b, "c": 1.5, "da": 0.3, "db": -2.0}
    expected = Program(derivatives(expressions, sympy.symbols("a b"))).stacked(values, a.shape)
    program = Program(expressions)
    assert jacobian_program(program, "ab").stacked(values, a.shape) == pytest.approx(expected, rel=1e-11)
    along = directional_program(program, {"a": "da", "b": "db"}).stacked(values, a.shape)
    assert along[:30] == pytest.approx(expected.reshape(len(a), -1, 2)[:30] @ [0.3, -2.0], rel=1e-10)


def test_what_vanishes_with_an_input_is_found_whatever_the_others():
    texts = ["b*(1 - exp(-a))", "(t > 5)*b", "where(t > 5, a, 0)", "a/(a + b)", "where(a > 0, 0, b)"]
    program = Program([parse(text, "") for text in texts], guarded=False)
    assert vanishing(program, ["a"]).tolist() == [True, False, True, True, False]
