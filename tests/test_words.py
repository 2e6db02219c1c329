import doctest

import numpy as np

from fem_epi import words


def test_the_examples_hold():
    outcome = doctest.testmod(words)
    assert outcome.attempted and not outcome.failed


def test_rounding_never_moves_a_number_by_more_than_its_error():
    random = np.random.default_rng(0)
    for value, share in 10 ** random.uniform([-8, -6], [8, -0.5], (2000, 2)):
        text = words.rounded(value, share * value, most=9)
        assert abs(float(text) - value) <= share * value
        assert len(text.partition("e")[0].replace(".", "").strip("0")) <= 2.1 - np.log10(share)
