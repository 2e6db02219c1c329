import pytest

from fem_epi import make_case
from fem_epi.analysis.periodic.period import find_period


def sis(beta, **tables):
    return make_case("sis", parameters={"beta": beta, "gamma": 1}, initial={"S": 1}, **tables)


@pytest.mark.parametrize(
    ("beta", "period"),
    [
        ("2 + cos(2*pi*(t - 20)/365)", 365),
        ("exp(sin(t))*gamma", 6.283185307179586),
        ("sin(pi*t/7)^2", 7),
        ("abs(cos(pi*t))", 1),
        ("3 + cos(2*pi*t/365) + where(mod(t, 7) < 5, 1, 0)", 2555),
        ("where(t - 30*floor(t/30) < 3, 2, 1)", 30),
        ("1 + mod(floor(t/7), 3)", 21),
        ("2", None),
        ("2 + cos(t^2)", None),
        ("t*(1 + cos(t))", None),
        ("3 + cos(t) + cos(pi*t)", None),
        ("where(t < 1e6, 2 + cos(t), 0)", None),
        ("1 + floor(t)", None),
        ({"times": [0, 100], "values": ["2 + cos(t)", 1]}, None),
    ],
)
def test_the_period_is_read_from_the_form(beta, period):
    assert find_period(sis(beta)) == pytest.approx(period)


def test_a_phase_may_vary_in_space_but_not_a_frequency():
    space = {"domain": {"interval": [1, 2], "cells": 4}, "diffusion": {"S": 1, "I": 1}}
    assert find_period(sis("2 + cos(pi*(t - x))", **space)) == 2
    assert find_period(sis("2 + cos(pi*t*x)", **space)) is None
