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
from fem_epi.errors import InputError
from fem_epi.model.expressions import names_in, parse

_WIDEST = 10  # rows of a matrix that is shown
_MOST_SYMBOLIC = 3  # compartments whose characteristic polynomial is written in symbols
_LONGEST_ROW = 260  # characters of LaTeX, beyond which a matrix would shrink until it cannot be read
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
_ESCAPES |= {
    "≥": r"$\ge$",
    "≤": r"$\le$",
    "–": r"\textendash{}",
    "—": r"\textemdash{}",
    "’": "'",
    "ß": r"\ss{}",
    "ø": r"\o{}",
}
_ACCENTS = dict(zip("\u0300\u0301\u0302\u0303\u0308\u030a\u030c\u0327", "`'^~\"rvc", strict=True))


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
                k = "" if k == "1" else rf"{k}\,"
                movement += rf" + {k}\Delta {u}" if even else rf" + \nabla\cdot\left({k}\nabla {u}\right)"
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
    sides = ["R_0"] if result.spatial else ["R_0", r"\rho(FV^{-1})"]
    if result.formula and not result.spatial:
        try:
            sides.append(_math(parse(result.formula.text, "R0")))
        except InputError:  # it holds a function that a case cannot name
            sides.append(_ascii(result.formula.latex))
    yield _fit(" = ".join(dict.fromkeys([*sides, _number(result.R0)])))
    if result.formula and result.formula.where:
        yield f"Here {_assignments(result.formula.where.items())}."
    if result.frozen:
        yield f"This is for the rates of $t = {_number(result.at)}$."
    if result.periodic and result.periodic.R0 is not None:
        yield f"Over the seasons, the periodic $R_0$ is ${_number(result.periodic.R0)}$."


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
    if max(len(_math(matrix[row, :])) for row in range(problem.width)) <= _LONGEST_ROW:
        yield _fit(f"{name} = {_math(matrix)}")
    else:
        yield f"${name}$, whose entries other than 0 are"
        for (row, column), entry in sorted(matrix.todok().items()):
            yield _fit(f"({name})_{{{row + 1},{column + 1}}} = {_math(entry)}")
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
    shifted = f"{_math(s)} - {name.replace('-', '+')}"
    yield _fit(rf"\det\left({shifted}\right) = {' + '.join(terms)}")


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
    names = {symbol: _name(symbol.name) for symbol in expression.free_symbols}
    formula = sympy.latex(expression.xreplace(decimals), mat_str="pmatrix", mat_delim="", symbol_names=names)
    return _ascii(re.sub(r"(?<=\d)\.0(?!\d)", "", formula))


def _name(name: str) -> str:
    """Sets words upright and apart, and subscripts with commas, so that I_0_4 is not read as I_04."""

    def part(word: str) -> str:
        letter = sympy.latex(sympy.Symbol(word)) if word.isalpha() else word
        return letter if len(word) == 1 or letter == f"\\{word}" or word.isdigit() else rf"\mathrm{{{word}}}"

    head, *rest = re.sub(r"^([^\W\d_]+)(\d+)(?=_|$)", r"\1_\2", name).split("_")
    if not head or "" in rest or "." in name:
        return rf"\mbox{{{_text(name)}}}"
    text = part(head) + (f"_{{{','.join(map(part, rest))}}}" if rest else "")
    return rf"{{\,{text}\,}}" if text.startswith(r"\mathrm") else text


def _ascii(formula: str) -> str:
    return "".join(c if c.isascii() else _greek(c) or _unaccented(c) for c in formula)


def _text(words: str) -> str:
    letters = (
        f"${_greek(c)}$" if _greek(c) else _ESCAPES.get(c) or _accented(c) for c in " ".join(words.split())
    )
    return "".join(letters).replace("--", "-{}-")  # an option's dashes must not join


def _accented(letter: str) -> str:
    base, *marks = list(unicodedata.normalize("NFD", letter))
    if base.isascii() and len(marks) == 1 and marks[0] in _ACCENTS:
        return f"\\{_ACCENTS[marks[0]]}{{{base}}}"
    return _unaccented(letter)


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
