import pytest

import fem_epi
from fem_epi.files import shipped_folder


@pytest.fixture
def published():
    """Loads a published set, with overrides."""
    return lambda name, *overrides: fem_epi.load_case(shipped_folder() / "cases/published" / name, overrides)


@pytest.fixture
def own_model():
    """A bilinear SI model with R0 = 4 and the endemic state (2, 3), and the given functionals."""

    def build(lyapunov, **tables):
        flows = ["-> S: 8", "S -> I: beta*S*I", "S ->: S", "I ->: 2*I"]
        model = {"compartments": ["S", "I"], "infected": ["I"], "flows": flows, "lyapunov": lyapunov}
        usual = {"parameters": {"beta": 1}, "initial": {"S": 6, "I": 0.1}, "time": {"end": 10}}
        return fem_epi.make_case(model, **usual | tables)

    return build


@pytest.fixture
def turing():
    """Stable when well mixed, and unstable for Laplacian eigenvalues from 0.212 to 2.096."""

    def build(length):
        flows = ["-> S: 1", "S -> I: 35*S*I^2", "S ->: S", "I ->: 2.8*I"]
        return fem_epi.make_case(
            {"compartments": ["S", "I"], "infected": ["I"], "flows": flows},
            domain={"interval": [0, length], "cells": 40},
            diffusion={"S": 6, "I": 1},
            initial={"S": 0.338754845, "I": 0.2361589839},
            time={"end": 1},
        )

    return build
