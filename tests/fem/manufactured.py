"""Cases whose exact solution is known, because SymPy works out the source that it needs."""

from dataclasses import replace

import numpy as np
import skfem
import sympy
from skfem.helpers import dot, grad

from fem_epi import make_case, simulate
from fem_epi.domain.mesh import outer_facets

x, y, z, t, U, V = sympy.symbols("x y z t U V")
END = 0.2
TERMS = (
    *("fixed", "hostile", "advection", "fast advection", "outflow", "tensor", "changing tensor"),
    *("relative", "changing relative", "taxis", "cross", "form"),
)


def with_sides(mesh):
    facets = outer_facets(mesh.cells)
    along = mesh.points[facets, 0]
    sides = {"left": facets[along.max(axis=1) < 1e-9], "right": facets[along.min(axis=1) > 1 - 1e-9]}
    return replace(mesh, boundaries=sides)


def texts(entry):
    if isinstance(entry, dict):
        return {key: texts(value) for key, value in entry.items()}
    if isinstance(entry, list):
        return [texts(value) for value in entry]
    return str(entry) if isinstance(entry, sympy.Expr) else entry


def problem(term, dimension):
    """The exact solution, the fluxes whose divergence the terms add, and the case's tables."""
    axes = [x, y, z][:dimension]

    def gradient(value):
        return sympy.Matrix([value.diff(axis) for axis in axes])

    waves = sympy.prod(sympy.cos(sympy.pi * axis) for axis in axes)
    u, v = (
        2 + sympy.exp(-t) * sympy.sin(2 * x + y + z / 2).subs(dict.fromkeys([y, z][dimension - 1 :], 0)),
        None,
    )
    velocity = [1 + y / 2 + t, x - sympy.Rational(1, 2), sympy.Rational(1, 3)][:dimension]
    tensor = sympy.Matrix([[2 + x, y / 2, 0], [y / 2, 1, 0.25], [0, 0.25, 1]])[:dimension, :dimension]
    tables = {"diffusion": {"U": 1}}
    if term == "fixed":
        flux = gradient(u)
    elif term == "hostile":
        u = sympy.exp(-t) * sympy.prod(sympy.sin(sympy.pi * axis) for axis in axes)
        flux = gradient(u)
    elif term in ("advection", "fast advection"):
        d = 0.2 if term == "advection" else 0
        tables = {"diffusion": {"U": d}, "advection": {"U": velocity}}
        flux = d * gradient(u) - u * sympy.Matrix(velocity)
    elif term == "outflow":
        u, velocity = 2 + sympy.exp(-t) * waves, [1 + x, 0, 0][:dimension]
        sides = {"left": {"U": {"fixed": u}}, "right": {"U": {"outflow": True}}}
        tables = {"diffusion": {"U": 0.5}, "advection": {"U": velocity}, "boundary": sides}
        flux = 0.5 * gradient(u) - u * sympy.Matrix(velocity)
    elif term in ("tensor", "changing tensor"):
        if term != "tensor":
            tensor[0, 0] += t + U / 2
        tables = {"diffusion": {"U": {"tensor": tensor.tolist()}}}
        flux = tensor.subs(U, u) * gradient(u)
    elif term in ("relative", "changing relative"):
        density = sympy.exp(x + x * y) * (1 if term == "relative" else 1 + t * x)
        u = density * (2 + sympy.exp(-t) * waves)
        tables = {"diffusion": {"U": {"rate": 0.5, "relative_to": density}}, "boundary": {}}
        flux = 0.5 * density * gradient(u / density)
    elif term in ("taxis", "cross"):
        u, v = 2 + sympy.exp(-t) * waves, 2 + sympy.cos(sympy.pi * x) / (1 + t)
        chi = U / (1 + V) if term == "taxis" else sympy.Rational(4, 5)
        tables = {"diffusion": {"U": 0.3, "V": 1}, "cross_diffusion": {"U": {"V": chi}}, "boundary": {}}
        flux = 0.3 * gradient(u) + chi.subs({U: u, V: v}) * gradient(v)
    else:
        form = skfem.BilinearForm(lambda a, b, w: (1 + w.x[0]) * dot(grad(a), grad(b)) + a.grad[0] * b)
        tables = {"diffusion": {"U": 0}, "forms": {"U": form}}
        flux = (1 + x) * gradient(u) - sympy.Matrix([u, 0, 0][:dimension])
    exact, fluxes = (
        ({"U": u}, {"U": flux}) if v is None else ({"U": u, "V": v}, {"U": flux, "V": gradient(v)})
    )
    sources = {n: exact[n].diff(t) - sum(f[k].diff(a) for k, a in enumerate(axes)) for n, f in fluxes.items()}
    return exact, sources, {"boundary": {"all": {"U": {"fixed": 0 if term == "hostile" else u}}}, **tables}


def error(term, mesh, tolerance=1e-5):
    """The L2 error of U at the end."""
    exact, sources, tables = problem(term, mesh.dimension)
    model = {"compartments": list(exact), "equations": texts(sources)}
    starts = texts({name: value.subs(t, 0) for name, value in exact.items()})
    time = {"end": END, "every": END, "tolerance": tolerance}
    result = simulate(make_case(model, domain=with_sides(mesh), initial=starts, time=time, **texts(tables)))
    grid = (skfem.MeshTri, skfem.MeshTet)[mesh.dimension - 2](mesh.points.T[: mesh.dimension], mesh.cells.T)
    basis = skfem.Basis(grid, grid.elem(), intorder=4)
    expected = sympy.lambdify([x, y, z][: mesh.dimension], exact["U"].subs(t, END))(
        *basis.global_coordinates()
    )
    return np.sqrt(((np.asarray(basis.interpolate(result.final[:, 0])) - expected) ** 2 * basis.dx).sum())
