"""All partial derivatives of a flux at once, by the chain rule in reverse.

SymPy's own differentiation walks a shared part once for each use, which takes seconds on a limiter.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import sympy

from fem_epi.model.functions import Comparison, Where

_ZERO = sympy.S.Zero


def partials(expression: sympy.Expr, symbols: Sequence[sympy.Symbol]) -> list[sympy.Expr]:
    """`expression` may hold sums, products, constant powers, comparisons and `where`."""
    shares: dict[sympy.Expr, list[sympy.Expr]] = defaultdict(list, {expression: [sympy.S.One]})
    order: dict[sympy.Expr, bool] = {}
    _visit(expression, set(symbols), order)
    for node in reversed([node for node, varies in order.items() if varies and node.args]):
        for argument, share in _chained(node, _sum(shares[node])):
            if order[argument]:
                shares[argument].append(share)
    return [_sum(shares[symbol]) for symbol in symbols]


def _visit(node: sympy.Expr, symbols: set[sympy.Symbol], order: dict[sympy.Expr, bool]) -> bool:
    """Lists each part after its arguments, with whether it has a derivative."""
    if node not in order:
        inner = [_visit(argument, symbols, order) for argument in node.args]
        order[node] = node in symbols or (any(inner) and not isinstance(node, Comparison))
    return order[node]


def _chained(node: sympy.Expr, outer: sympy.Expr) -> Iterator[tuple[sympy.Expr, sympy.Expr]]:
    if node.is_Add:
        yield from ((argument, outer) for argument in node.args)
    elif node.is_Mul:
        for index, argument in enumerate(node.args):
            yield argument, _product(outer, *node.args[:index], *node.args[index + 1 :])
    elif node.is_Pow:
        yield node.base, _product(outer, node.exp, sympy.Pow(node.base, node.exp - 1))
    else:
        condition, yes, no = node.args
        yield from ((yes, Where(condition, outer, _ZERO)), (no, Where(condition, _ZERO, outer)))


# Left unevaluated, or SymPy would multiply out what the derivatives share.
def _sum(terms: list[sympy.Expr]) -> sympy.Expr:
    return sympy.Add(*terms, evaluate=False)


def _product(*factors: sympy.Expr) -> sympy.Expr:
    return sympy.Mul(*factors, evaluate=False)
