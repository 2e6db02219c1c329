"""A model's reactions with numbers for its parameters: rates, Jacobian, rounding and conserved totals."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property, lru_cache

import numpy as np
import sympy

from fem_epi.analysis.linear.dense import echelon
from fem_epi.analysis.problem.switches import switches
from fem_epi.arrays import Floats, Indices
from fem_epi.case.case import Case
from fem_epi.model.arithmetic import number, power
from fem_epi.model.differentiation import jacobian_program
from fem_epi.model.expressions import names_in
from fem_epi.model.model import Model, derivatives
from fem_epi.model.program import OPERATIONS, Program, Value, evaluate
from fem_epi.model.structure import conservation_laws

WIDE = 12  # rates, above which SymPy's derivatives cost more than all else


class Kinetics:
    """The reactions at one site. A state is an array with the compartments along its last axis."""

    def __init__(self, model: Model, values: Mapping[str, float]) -> None:
        self.typed, self.values = model, dict(values)
        self.model = with_fixed_exponents(model, values)
        self.size = len(model.compartments)
        self.infected = np.isin(np.arange(self.size), model.infected_indices)
        self._rates, self._slopes, self._strict_slopes = programs(self.model)

    def named(self, state: Floats) -> dict[str, Value]:
        return {**self.values, **dict(zip(self.model.compartments, np.moveaxis(state, -1, 0), strict=True))}

    def rates(self, state: Floats) -> Floats:
        return self._rates.stacked(self.named(state), state.shape[:-1])

    def gross_rates(self, state: Floats) -> Floats:
        """Returns the size of each rate's terms before they cancel, to which its rounding is proportional."""
        return gross(self._rates, self.named(state))

    def jacobian(self, state: Floats) -> Floats:
        """Returns the Jacobian. An infinite slope counts as 0; ask `is_smooth` whether there is one."""
        return self._square(self._slopes.stacked(self.named(state)))

    def gross_jacobian(self, state: Floats) -> Floats:
        return self._square(gross(self._slopes, self.named(state)))

    def is_smooth(self, state: Floats) -> bool:
        return bool(np.isfinite(self._strict_slopes.stacked(self.named(state))).all())

    def is_steep(self, state: Floats) -> bool:
        """Tells whether a slope is infinite, as that of sqrt(I) is at 0."""
        return bool(np.isinf(self._slopes.stacked(self.named(state))).any())

    def jumps(self, state: Floats) -> bool:
        """Tells whether a rate changes by a step, however little the state does."""
        if not switches(self.model):
            return False
        up = np.diag(np.where(state > 0, 1e-9, 1e-30) * scales(state))
        moves = np.vstack([up, -up[state > 0]])
        far, near = (np.abs(self.rates(state + share * moves) - self.rates(state)) for share in (1, 0.01))
        return bool(((near > 0.9 * far) & (near > 1e-8 * self.gross_rates(state))).any())

    def _square(self, entries: Floats) -> Floats:
        return np.where(np.isfinite(entries), entries, 0.0).reshape(self.size, self.size)

    @cached_property
    def laws(self) -> Floats:
        """Rows w with w . rates = 0, in reduced echelon form: each has a compartment of its own."""
        return echelon(conservation_laws(self.model.reactions, self.values))

    @property
    def pivots(self) -> Indices:
        """The compartment that each law determines."""
        return np.argmax(self.laws != 0, axis=1)


def gross(program: Program, values: Mapping[str, Value]) -> Floats:
    """Returns a running bound on the rounding of a program's results, in units of the machine precision."""
    slots = {slot: np.float64(values[name]) for name, slot in program.inputs.items()}
    slots |= {slot: np.float64(value) for slot, value in program.constants.items()}
    sizes = {slot: abs(value) for slot, value in slots.items()}
    with np.errstate(all="ignore"):
        for slot, operation, arguments in program.steps:
            slots[slot] = OPERATIONS[operation][0](*[slots[argument] for argument in arguments])
            sizes[slot] = abs(slots[slot])
            if operation in ("add", "mul"):
                sizes[slot] = OPERATIONS[operation][0](sizes[arguments[0]], sizes[arguments[1]])
            elif operation == "log":
                sizes[slot] += 1
    return np.array([sizes[slot] for slot in program.outputs], float)


def scales(state: Floats) -> Floats:
    """Returns a size for each compartment: its own, or the largest where it is empty."""
    return np.where(state > 0, state, state.max() or 1.0)


def exponent_names(model: Model) -> frozenset[str]:
    """Returns the parameters that stand in an exponent of a compartment."""
    return names_in(*(node.exp for node in _free_powers(model)))


def differentiable(case: Case) -> Case:
    """Returns the case with numbers for its exponents, so that slopes at zero infection come out right."""
    model = with_fixed_exponents(case.model, case.parameters.constants)
    return case if model is case.model else replace(case, model=model)


def with_fixed_exponents(model: Model, values: Mapping[str, float]) -> Model:
    """Puts numbers for exponents, since SymPy's slope of I**p is p*I**p/I, which is 0/0 at I = 0."""
    if not exponent_names(model) <= values.keys():
        return model
    return _with_exponents(model, tuple(float(evaluate(node.exp, values)) for node in _free_powers(model)))


@lru_cache(maxsize=16)
def _free_powers(model: Model) -> tuple[sympy.Pow, ...]:
    rates = (*model.reactions, *(model.new_infections or ()))
    powers = {node for rate in rates for node in rate.atoms(sympy.Pow) if node.base.has(*model.symbols)}
    free = (node for node in powers if names_in(node.exp) and not node.exp.has(*model.symbols))
    return tuple(sorted(free, key=str))


@lru_cache(maxsize=16)
def _with_exponents(model: Model, exponents: tuple[float, ...]) -> Model:
    if not exponents:
        return model
    pairs = zip(_free_powers(model), exponents, strict=True)
    rule = {node: power(node.base, number(exponent)) for node, exponent in pairs}
    new = model.new_infections and tuple(rate.xreplace(rule) for rate in model.new_infections)
    flows = tuple(replace(flow, rate=flow.rate.xreplace(rule)) for flow in model.flows)
    reactions = tuple(rate.xreplace(rule) for rate in model.reactions)
    return replace(model, flows=flows, reactions=reactions, new_infections=new)


@lru_cache(maxsize=16)
def programs(model: Model) -> tuple[Program, Program, Program]:
    """Returns the rates, the Jacobian, and the Jacobian with NaN for 0/0."""
    rates, names = model.reactions, model.compartments
    return Program(rates), slopes_of(rates, names), slopes_of(rates, names, guarded=False)


@lru_cache(maxsize=64)
def slopes_of(rates: tuple[sympy.Expr, ...], names: tuple[str, ...], guarded: bool = True) -> Program:
    """Returns a program for the derivative of each rate by each name, row after row."""
    if len(rates) > WIDE and len(names_in(*rates)) > 2 * WIDE:
        return jacobian_program(Program(rates, guarded), names)
    return Program(derivatives(rates, [sympy.Symbol(name) for name in names]), guarded)
