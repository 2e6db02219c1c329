"""What a coupling says of itself, before any matrix is built."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal

import numpy as np
import sympy
from scipy import sparse

from fem_epi.arrays import Floats
from fem_epi.errors import InputError
from fem_epi.model.expressions import names_in
from fem_epi.model.folding import folded
from fem_epi.model.model import Model
from fem_epi.model.program import Program, evaluate
from fem_epi.model.structure import terms
from fem_epi.tables.table import TABLE_KEYS

Kind = Literal["here", "range", "kernel", "domain", "region", "commuting"]
Constants = Mapping[str, float]
REACHES = ("range", "kernel", "over", "commuting")
KEYS = ("of", *REACHES, "among", "contacts", "people", "delay", "history", *TABLE_KEYS)
DISTANCE = sympy.Symbol("kernel.r")  # not plain r, which may be a parameter

_MOST_WRITTEN_OUT = 300  # operations; a coupling that uses others and grows longer is kept as a call
_MOST_LAGS = 1000  # each is looked up whenever the rates are


@dataclass(frozen=True, eq=False)
class Coupling:
    """z(t) = W·of(t - delay), where `kind` says what W is. With "here" it is the identity.

    Attributes:
        range, kernel, delay: expressions of constant parameters; the kernel's also of DISTANCE.
        history: `of` before t = 0, in which a compartment stands for its start.
        regions: those that take part, which do not overlap. Cells in none of them form one more, the last.
        trips: the share of each of those regions' people who go to each; rows add up to 1.
    """

    name: str
    of: sympy.Expr
    kind: Kind = "here"
    range: sympy.Expr | None = None
    kernel: sympy.Expr | None = None
    among: sympy.Expr | None = None
    delay: sympy.Expr | None = None
    history: sympy.Expr | None = None
    regions: tuple[str, ...] = ()
    trips: sparse.csr_array | None = None

    @property
    def inputs(self) -> tuple[sympy.Expr, ...]:
        """The fields that are gathered."""
        return (self.of,) if self.among is None else (self.of, self.among)

    @property
    def expressions(self) -> tuple[sympy.Expr, ...]:
        """All that it reads. The distance is no name of the case, so a constant stands in for it."""
        kernel = None if self.kernel is None else self.kernel.xreplace({DISTANCE: sympy.pi})
        others = (self.range, kernel, self.delay, self.history)
        return (*self.inputs, *(each for each in others if each is not None))

    @property
    def joins_pieces(self) -> bool:
        return self.kind not in ("here", "range")

    @property
    def local(self) -> sympy.Expr:
        """Its value on a constant state, if it `keeps_constants`."""
        return self.of if self.among is None else self.of / self.among

    @property
    def keeps_constants(self) -> bool:
        """A kernel gathers less near the edge of the domain."""
        return self.kind != "kernel"

    @property
    def has_symbol(self) -> bool:
        """Whether W only scales each mode of the Laplacian."""
        return self.kind in ("here", "range", "domain")

    def lag(self, constants: Constants) -> float:
        return 0.0 if self.delay is None else float(evaluate(self.delay, constants, guarded=False))

    def length(self, constants: Constants) -> float:
        """The value of `range`."""
        return 0.0 if self.range is None else float(evaluate(self.range, constants, guarded=False))

    def profile(self, constants: Constants) -> Callable[[Floats], Floats]:
        """The kernel as a function of distances."""
        assert self.kernel is not None
        program = Program([self.kernel], guarded=False)
        return lambda r: program.stacked({**constants, DISTANCE.name: r}, np.shape(r))[..., 0]


def as_local(expression: sympy.Expr, couplings: Sequence[Coupling]) -> sympy.Expr:
    """Returns `expression` with each coupling taken here and now. A kernel shows only what feeds what."""
    return expression.xreplace(_written_out(tuple((each.name, each.local) for each in couplings)))


@lru_cache(maxsize=64)
def _written_out(formulas: tuple[tuple[str, sympy.Expr], ...]) -> dict[sympy.Symbol, sympy.Expr]:
    found: dict[sympy.Symbol, sympy.Expr] = {}
    for name, formula in formulas:
        whole = formula.xreplace(found)
        too_long = whole != formula and sum(1 for _ in sympy.preorder_traversal(whole)) > _MOST_WRITTEN_OUT
        found[sympy.Symbol(name)] = folded(whole, name) if too_long else whole
    return found


def delayed_losses(
    model: Model, couplings: Sequence[Coupling], constants: Constants
) -> dict[int, tuple[str, float]]:
    """The compartments that lose a delayed value even when empty, each with a name and lag of one.

    Such a compartment is the difference of two long sums, and keeps the errors of both.
    """
    found: dict[int, tuple[str, float]] = {}
    if not longest_lag(couplings, constants):
        return found
    for index, (own, reaction) in enumerate(zip(model.symbols, model.reactions, strict=True)):
        losses = [
            term for term in terms(reaction.xreplace({own: sympy.S.Zero})) if term.as_coeff_Mul()[0] < 0
        ]
        for coupling in couplings:
            if coupling.lag(constants) and coupling.name in names_in(*losses):
                found[index] = coupling.name, coupling.lag(constants)
    return found


def longest_lag(couplings: Sequence[Coupling], constants: Constants) -> float:
    """Returns how far back the couplings look, also through each other; 0 without delays."""
    lags: dict[str, float] = {}
    for coupling in couplings:
        inner = max((lags.get(name, 0.0) for name in names_in(*coupling.inputs)), default=0.0)
        lags[coupling.name] = coupling.lag(constants) + inner
    return max(lags.values(), default=0.0)


def total_lags(couplings: Sequence[Coupling], constants: Constants, below: float = np.inf) -> set[float]:
    """Returns each lag above 0 at which the couplings look back, also through each other."""
    lags: dict[str, set[float]] = {}
    for coupling in couplings:
        inner, own = (
            {0.0}.union(*(lags.get(n, ()) for n in names_in(*coupling.inputs))),
            coupling.lag(constants),
        )
        # Sums of the same lags in another order differ by rounding.
        lags[coupling.name] = set(
            {f"{own + lag:.13g}": own + lag for lag in inner if own + lag < below}.values()
        )
        if len(lags[coupling.name]) > _MOST_LAGS:
            raise InputError(
                f"couplings.{coupling.name}: through the couplings that it uses, it looks back to more than "
                f"{_MOST_LAGS:,} different times. Nest fewer delays, or make them multiples of one length."
            )
    return set().union(*lags.values()) - {0.0}
