"""Whether a case's terms act on each mode of one shared operator by itself, as the matrix -λD."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import sympy

from fem_epi.arrays import Indices
from fem_epi.case.parameters import Parameters
from fem_epi.case.terms.boundary import Fixed
from fem_epi.case.terms.diffusion import Diffusion
from fem_epi.case.terms.term import Term
from fem_epi.model.expressions import names_in


@dataclass(frozen=True, eq=False)
class ModeSymbol:
    """The modes are those of -∇·(tensor·∇u), with u = 0 on `facets` and no flux elsewhere.

    Attributes:
        matrix: D, which may still vary with place, time and state.
        tensor: scaled so that its diagonal has the mean 1; None for the identity.
        zeroed: the compartments that are held at 0 on `facets`. All that move are among them, or none is.
    """

    matrix: sympy.ImmutableMatrix
    tensor: sympy.ImmutableMatrix | None = None
    facets: Indices | None = None
    zeroed: tuple[str, ...] = ()


def mode_symbol(
    terms: Sequence[Term], compartments: tuple[str, ...], parameters: Parameters
) -> ModeSymbol | None:
    numbers = {sympy.Symbol(name): sympy.Rational(repr(v)) for name, v in parameters.constants.items()}
    matrix, moving, tensors = sympy.zeros(len(compartments)), set(), []
    for term in terms:
        if (entries := term.symbol(compartments)) is None:
            return None
        for name, entry in entries.items():
            matrix[compartments.index(term.compartment), compartments.index(name)] += entry
            if entry.xreplace(numbers) != 0:
                moving |= {term.compartment, name}
                tensors.append(_direction(term, numbers))
    tensor = tensors[0] if tensors else None
    if any(other != tensor for other in tensors):
        return None
    if tensor is not None and names_in(*tensor) & (parameters.temporal | set(compartments)):
        return None

    fixed = [term for term in terms if isinstance(term, Fixed)]
    zeroed = tuple(name for name in compartments if any(term.compartment == name for term in fixed))
    facets = [_facets([term for term in fixed if term.compartment == name]) for name in zeroed]
    if fixed and not (
        moving <= set(zeroed)
        and all(term.value.xreplace(numbers) == 0 for term in fixed)
        and all(np.array_equal(each, facets[0]) for each in facets)
    ):
        return None
    return ModeSymbol(sympy.ImmutableMatrix(matrix), tensor, facets[0] if fixed else None, zeroed)


def _direction(term: Term, numbers: dict[sympy.Symbol, sympy.Expr]) -> sympy.ImmutableMatrix | None:
    """Its tensor, less the size; None if it has the same effect in all directions."""
    if not isinstance(term, Diffusion) or term.tensor is None:
        return None
    tensor = sympy.ImmutableMatrix(term.tensor).xreplace(numbers)
    shape = tensor * tensor.rows / tensor.trace()
    return None if shape == sympy.eye(tensor.rows) else shape


def _facets(terms: list[Fixed]) -> Indices:
    return np.unique(np.sort(np.concatenate([term.facets for term in terms]), axis=1), axis=0)
