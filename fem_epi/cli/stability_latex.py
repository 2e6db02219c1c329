"""The file of `fem-epi stability --latex`: the analysis as a document that compiles with pdflatex."""

import math
import re
import unicodedata
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import sympy

from fem_epi.analysis.problem.next_generation import split
from fem_epi.analysis.problem.problem import Problem, pose
from fem_epi.analysis.remarks import Undefined
from fem_epi.analysis.reproduction.carriers import counted
from fem_epi.analysis.results import Equilibrium, Stability
from fem_epi.analysis.wording.headline import described
from fem_epi.case.case import Case
from fem_epi.case.couplings import Coupling
from fem_epi.case.terms.diffusion import Diffusion
from fem_epi.model.expressions import names_in

_WIDEST = 10  # rows of a matrix that is shown
_MOST_SYMBOLIC = 3  # compartments whose characteristic polynomial is written in symbols
_PREAMBLE = r"""\documentclass{article}
\usepackage{amsmath,graphicx}
\addtolength{\textwidth}{3cm}\addtolength{\oddsidemargin}{-1.5cm}
\setlength{\parindent}{0pt}\setlength{\parskip}{1ex}\sloppy
% A displayed formula, made smaller if it is wider than the page.
\newcommand{\fit}[1]{\begin{center}\sbox0{$\displaystyle #1$}%
\ifdim\wd0>\linewidth\resizebox{\linewidth}{!}{\usebox0}\else\usebox0\fi\end{center}}
\begin{document}"""
_ESCAPES = {c: "\\" + c for c in "&%$#_{}"} | {c: f"${c}$" for c in "<>|"}
_ESCAPES |= {"\\": r"\textbackslash{}", "^": r"\^{}", "~": r"\~{}", "±": r"$\pm$"}


def latex_document(case: Case, result: Stability) -> str:
    """Returns the system, F, V, R0, the equilibria, and J − λD with its characteristic polynomial."""
    problem = pose(case, result.at)
    parts = [_PREAMBLE, rf"\section*{{{_text(case.title)}}}", _text(result.summary), *_system(case, result)]
    parts += [*_reproduction(problem, result), *_linearisation(problem, result)]
    for number, each in enumerate(result.equilibria, 1):
        parts += _equilibrium(problem, number, each)
    if result.notes:
        parts += [r"\subsection*{Notes}", *map(_text, result.notes)]
    return "\n\n".join([*parts, "\\end{document}\n"])


def _system(case: Case, result: Stability) -> Iterator[str]:
    yield r"\subsection*{The system}"
    d, others = "d" if case.mesh is None else r"\partial", []
    for symbol, rate in zip(case.model.symbols, case.model.reactions, strict=True):
        movement = ""
        for term in case.terms_of(symbol.name) if case.mesh else ():
            if not isinstance(term, Diffusion) or not term.plain:
                others.append(term.key)
            elif (coefficient := term.coefficient) != 0:
                even = names_in(coefficient).isdisjoint({*case.compartments, *case.parameters.spatial})
                u, k = _math(symbol), _math(coefficient)
                k = rf"\left({k}\right)" if coefficient.is_Add else k
                movement += rf" + {k}\,\Delta {u}" if even else rf" + \nabla\cdot\left({k}\,\nabla {u}\right)"
        yield _fit(rf"\frac{{{d} {_math(symbol)}}}{{{d} t}} = {_math(rate)}{movement}")
    if others:
        yield f"These terms are not written out: {_text(', '.join(dict.fromkeys(others)))}."
    yield from map(_coupling, case.couplings)
    read = set(case.parameters.needed_by(names_in(*case.expressions)))
    values = case.parameters.at(result.at, read - case.parameters.spatial)
    if shown := [
        f"${_math(sympy.Symbol(n))} = {_number(float(values[n]))}$"
        for n in sorted(read & values.keys() - {"t"})
    ]:
        yield f"The parameters{f' at $t = {_number(result.at)}$' * result.frozen} are {', '.join(shown)}."
    if varying := sorted(read & case.parameters.spatial - set("xyz")):
        yield f"These vary in space: {', '.join(f'${_math(sympy.Symbol(name))}$' for name in varying)}."


def _coupling(each: Coupling) -> str:
    text = f"${_math(sympy.Symbol(each.name))}$ is ${_math(each.local)}$"
    text += "" if each.delay is None else f" a time ${_math(each.delay)}$ ago"
    return text + ("." if each.kind == "here" else f", gathered from other places ({each.kind}).")


def _reproduction(problem: Problem, result: Stability) -> Iterator[str]:
    if result.R0 is None or (free := result.disease_free) is None:
        return
    yield r"\subsection*{The reproduction number}"
    state = free.densities[None] if free.by_site is None else free.by_site
    local = (
        problem.one_site(problem.mean(np.broadcast_to(state, problem.start.shape)))
        if free.by_site is None
        else problem
    )
    try:
        model = counted(local.steady, state)[0].case.model
    except Undefined:
        return
    if (size := len(model.infected)) <= _WIDEST and not (
        free.by_site is not None and problem.steady.case.couplings
    ):
        empty = {
            sympy.Symbol(name): 0
            for name in model.compartments
            if name in model.infected or not free.state[name]
        }
        entries = [
            entry if (at := entry.xreplace(empty)).has(sympy.nan, sympy.zoo) else at
            for entry in split(model).entries
        ]
        new, transitions = (
            sympy.Matrix(size, size, part) for part in (entries[: size**2], entries[size**2 :])
        )
        names = ", ".join(_math(sympy.Symbol(name)) for name in model.infected)
        yield f"For $({names})$ without infection, the Jacobians of new infections and of all else are"
        yield _fit(rf"F = {_math(new)}, \qquad V = {_math(transitions)}")
    if result.spatial is not None:
        yield r"$R_0$ is the principal eigenvalue of $F\varphi = R_0 V\varphi$, with movement in $V$."
    formula = (
        ""
        if result.spatial
        else r"\rho(FV^{-1}) = " + (f"{_ascii(result.formula.latex)} = " if result.formula else "")
    )
    yield _fit(f"R_0 = {formula}{_number(result.R0)}")
    if result.formula and result.formula.where:
        yield f"Here {_assignments(result.formula.where.items())}."


def _linearisation(problem: Problem, result: Stability) -> Iterator[str]:
    case = problem.case
    if result.spatial is not None or case.couplings or problem.width > _WIDEST:
        cause = (
            "the steady states vary in space"
            if result.spatial
            else "couplings act"
            if case.couplings
            else "it is too large"
        )
        yield rf"The matrix $J - \lambda D$ and its characteristic polynomial are not given, because {cause}."
        return
    lam, s = _letters(case)
    yield r"\subsection*{The linearisation}"
    matrix, name = sympy.Matrix(case.model.jacobian), "J"
    if case.mesh is not None and case.symbol is not None:
        matrix, name = matrix - lam * case.symbol.matrix, f"J - {_math(lam)} D"
        yield f"A mode of $-\\Delta$ with the eigenvalue ${_math(lam)}$ is governed by"
    yield _fit(f"{name} = {_math(matrix)}")
    if problem.width <= _MOST_SYMBOLIC:
        powers = (
            f"a_{{{k}}} {_math(s ** (problem.width - k))}".removesuffix(" 1")
            for k in range(1, problem.width + 1)
        )
        yield f"Its characteristic polynomial is ${' + '.join([_math(s**problem.width), *powers])}$, with"
        for k, coefficient in enumerate(
            matrix.charpoly(sympy.Dummy(), simplify=lambda e: e).all_coeffs()[1:], 1
        ):
            yield _fit(f"a_{{{k}}} = {_math(coefficient)}")


def _equilibrium(problem: Problem, number: int, each: Equilibrium) -> Iterator[str]:
    yield rf"\subsection*{{Equilibrium {number}: {each.kind}, {described(each)}}}"
    yield f"{'On average, ' * (each.profile is not None)}{_assignments(each.state.items())}."
    yield from map(_text, each.notes)
    if (
        each.jacobian is None
        or each.diffusion_matrix is None
        or problem.case.couplings
        or problem.width > _WIDEST
    ):
        return
    lam, s = _letters(problem.case)
    # Exact arithmetic, so that terms which cancel leave no trace of rounding.
    J, D = (sympy.Matrix(m).applyfunc(sympy.Rational) for m in (each.jacobian, each.diffusion_matrix))
    name = f"J - {_math(lam)} D" if D.norm() else "J"
    yield _fit(f"{name} = {_math((J - lam * D).evalf(6))}")
    terms, size = [_math(s**problem.width)], float(np.abs(each.jacobian).sum(axis=1).max())
    for k, coefficient in enumerate((J - lam * D).charpoly(s).all_coeffs()[1:], 1):
        constant = coefficient.subs(lam, 0)
        coefficient -= constant if k > problem.width - each.neutral and abs(constant) < 1e-10 * size**k else 0
        if coefficient != 0:
            power = _math(s ** (problem.width - k)) * (k < problem.width)
            terms.append(rf"\left({_math(sympy.expand(coefficient).evalf(6))}\right) {power}")
    yield _fit(rf"\det\left({_math(s)} - ({name})\right) = {' + '.join(terms)}")


def _letters(case: Case) -> tuple[sympy.Symbol, ...]:
    """Returns names for the Laplacian's eigenvalue and the growth rate that the model does not use."""
    used = names_in(*case.expressions) | set(case.compartments)
    choices = (("lambda", "kappa", "lambda_j"), ("s", "z", "xi", "s_j"))
    return tuple(
        sympy.Symbol(next((name for name in names if name not in used), names[-1])) for names in choices
    )


def _assignments(pairs: Iterable[tuple[str, float]]) -> str:
    return ", ".join(f"${_math(sympy.Symbol(name))} = {_number(value)}$" for name, value in pairs)


def _fit(formula: str) -> str:
    return rf"\fit{{{formula}}}"


def _number(value: float) -> str:
    if math.isinf(value):
        return r"\infty"
    return re.sub(r"e\+?(-?)0*(\d+)", r"\\cdot 10^{\1\2}", f"{value:.6g}")


def _math(expression: Any) -> str:
    decimals = {
        q: sympy.Float(q, 6) for q in expression.atoms(sympy.Rational) if q.q > 4
    }  # as they were typed
    return _ascii(sympy.latex(expression.xreplace(decimals), mat_str="pmatrix", mat_delim=""))


def _ascii(formula: str) -> str:
    return "".join(c if c.isascii() else _greek(c) or _unaccented(c) for c in formula)


def _text(words: str) -> str:
    letters = (
        f"${_greek(c)}$" if _greek(c) else _ESCAPES.get(c) or _unaccented(c) for c in " ".join(words.split())
    )
    return "".join(letters)


def _greek(letter: str) -> str:
    found = re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", unicodedata.name(letter, ""))
    name = found and found[2].lower().replace("lamda", "lambda")
    return (
        f"{{{sympy.latex(sympy.Symbol(name if found[1] == 'SMALL' else name.title()))}}}"
        if found and name
        else ""
    )


def _unaccented(letter: str) -> str:
    """Returns what pdflatex can set without further packages."""
    plain = unicodedata.normalize("NFKD", letter).encode("ascii", "ignore").decode()
    return "".join(_ESCAPES.get(c, c) for c in plain if c.isprintable()) or "?"
