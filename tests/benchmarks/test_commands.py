"""The commands and calls are compared on equal terms. Nothing here is timed."""

import numpy as np

from benchmarks.calls import astride_the_switch, at_equal_error
from benchmarks.commands import Desk
from benchmarks.references import distance
from fem_epi.stepping.integrator import DIRECT_UNKNOWNS


def test_lsoda_solves_our_model_about_as_accurately_as_we_do():
    *solvers, truth = at_equal_error()
    ours, lsoda = (distance(solve(), truth, np.ones(truth.shape[1])) for solve in solvers)
    assert ours / 10 < lsoda <= ours < 1e-3


def test_two_cases_lie_close_on_either_side_of_the_switch():
    under, over = (case.initial.size for case in astride_the_switch())
    assert under <= DIRECT_UNKNOWNS[2] < over < 1.2 * under


def test_a_first_call_finds_nothing_of_an_earlier_one_but_kernels(tmp_path):
    desk, found = Desk(tmp_path), []
    names = ["cache/from the run", "cache/kernels/new", "cache/eigenpairs", "report"]

    def command():
        found.append([name for name in names if (desk.folder / name).exists()])
        for name in names:
            (desk.folder / name).touch()

    (desk.folder / names[0]).touch()
    desk.save()
    desk.seconds = command
    desk.first_call()
    desk.first_call()
    assert found == [names[:1], names[:2], names[:2]]
