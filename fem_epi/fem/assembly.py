"""From a case's terms to numbers on the edges between its sites.

Forms are assembled on the nodes. Where a node has a site for each of several districts, the edge from site k
of node i to site l of node j gets the entry  a_ij·θ_ik·θ_jl,  with θ a site's share of its node. That is only
a larger graph with weights of the same kind. With even coefficients the nodes' means obey the plain scheme,
and with no movement the districts are independent. Shares are weighted by the form's coefficient, so a
district where that is 0 has no edges at all.
"""

from functools import cache, partial

import numpy as np
import sympy
from scipy import sparse

from fem_epi.arrays import Floats, Indices
from fem_epi.case.case import Case
from fem_epi.case.parameters import place
from fem_epi.case.terms.diffusion import (
    Diffusion,
    laplace,
    require_positive,
    tensor_form,
    tensor_laplace,
    weighted_laplace,
)
from fem_epi.case.terms.edge import Edge, Entry
from fem_epi.case.terms.term import Form, Probe
from fem_epi.domain.mesh import Mesh
from fem_epi.fem.borders import across_borders
from fem_epi.fem.fluxes import EdgeFlux
from fem_epi.fem.forms import assemble
from fem_epi.fem.transport import Transport

_ROUNDING = 1e-12  # a weight this small beside its row is that of a right angle


def changing_names(case: Case) -> frozenset[str]:
    return case.parameters.temporal | set(case.compartments)


def steady_diffusion(case: Case) -> list[Diffusion]:
    """For each compartment, what `Transport` takes. Diffusion whose shape changes is an edge flux instead."""
    terms, changing = (term for term in case.terms if isinstance(term, Diffusion)), changing_names(case)
    return [
        term
        if term.has_fixed_shape(case.parameters, changing)
        else Diffusion(term.compartment, term.key, sympy.S.Zero)
        for term in terms
    ]


def edge_fluxes(case: Case) -> list[EdgeFlux]:
    found = []
    for term in case.terms if case.mesh is not None else ():
        edge = Edge(case.terms_of(term.compartment), case.parameters, case.compartments)
        if (flux := term.flux(edge)) is not None:
            found.append(EdgeFlux(term, flux, edge))
    return found


def assemble_transport(case: Case, fluxes: list[EdgeFlux]) -> Transport:
    count, mesh = len(case.compartments), case.mesh
    if mesh is None:
        return Transport(
            np.zeros(2, np.int32), np.zeros(0, np.int32), np.zeros((0, 1)), np.zeros(count), None
        )
    terms = steady_diffusion(case)
    fixed, mobility = zip(*(t.factors(case.parameters, changing_names(case)) for t in terms), strict=True)
    rates = [_rate_on_cells(case, factor, term.key) for factor, term in zip(fixed, terms, strict=True)]
    scale = np.array([rate.max() for rate in rates])
    weights = [_weights(matrix, mesh) for matrix in _diffusion_matrices(case, mesh, terms, rates)]
    pattern = _all_edges(mesh) if fluxes else sum(map(abs, weights[1:]), abs(weights[0]))
    pattern = pattern.tocsr().sorted_indices()
    rows, columns = pattern.nonzero()
    matrix_of = cache(partial(_assembled, case, mesh))

    def numbers(entry: Entry) -> Floats:
        if entry.form is None or not len(rows):
            return 1.0 * (mesh.sites.zones[rows] != mesh.sites.zones[columns])
        return _entries(matrix_of(entry.form), entry, rows, columns)

    entries = tuple(np.array([numbers(entry) for entry in flux.entries]) for flux in fluxes)
    on_edges = np.column_stack([each[rows, columns] if len(rows) else np.zeros(0) for each in weights])
    return Transport(
        pattern.indptr, pattern.indices, on_edges, scale, None if set(mobility) == {1} else mobility, entries
    )


def _rate_on_cells(case: Case, rate: sympy.Expr, key: str) -> Floats:
    """One number if it is the same everywhere."""
    values = np.atleast_1d(case.parameters.evaluate(rate, on_cells=True))
    if values.size > 1:
        probe = Probe(lambda _: values[:, None], lambda cell: place(case.mesh, cell, True))
        require_positive(probe, rate, key)
    return np.maximum(values, 0)


def _diffusion_matrices(
    case: Case, mesh: Mesh, terms: list[Diffusion], rates: list[Floats]
) -> list[sparse.csr_array]:
    """Each for a rate whose largest value is 1. A single one if it serves all compartments that move."""
    shapes = [
        (t, rate / rate.max() if rate.any() else np.ones(1)) for t, rate in zip(terms, rates, strict=True)
    ]
    moving = [shape for shape, rate in zip(shapes, rates, strict=True) if rate.any()] or shapes[:1]
    density_of = partial(Diffusion.jumping_density, parameters=case.parameters, changing=changing_names(case))
    first, rate = moving[0]
    if all(
        (t.tensor, density_of(t)) == (first.tensor, density_of(first)) and np.allclose(r, rate, 1e-13, 0)
        for t, r in moving
    ):
        shapes = moving[:1]

    def form(term: Diffusion, rate: Floats) -> Form:
        if term.tensor is not None:
            return tensor_form(sympy.Matrix(term.tensor), density_of(term))
        if rate.size == 1 and density_of(term) is None:
            return Form(laplace)
        return Form(weighted_laplace, 0, ((sympy.S.One,),), density=density_of(term))

    return [_assembled(case, mesh, form(term, rate), rate) for term, rate in shapes]


def _assembled(case: Case, mesh: Mesh, form: Form, factor: Floats | float = 1.0) -> sparse.csr_array:
    if form.coefficient is None:
        return _on_sites(mesh, form)
    cells, evaluate = np.ones(len(mesh.cells)) * factor, partial(case.parameters.evaluate, on_cells=True)
    coefficient = np.array([[evaluate(k) * cells for k in row] for row in form.coefficient])
    if form.density is None or mesh.sites.are_nodes:
        return _on_sites(mesh, form, coefficient)
    return _over_jumps(mesh, form, coefficient, np.maximum(evaluate(form.density), np.zeros(len(cells))))


def _over_jumps(mesh: Mesh, form: Form, coefficient: Floats, density: Floats) -> sparse.csr_array:
    """The matrix for movement relative to a `density`, given on the cells, that jumps at borders.

    At a border the conductance is that of the cells, and is shared as the people are. The harmonic mean of
    an edge's ends would let a third too many leave a dense town, so it is divided out here.
    """
    sites, entries = mesh.sites, _on_sites(mesh, form, coefficient * density).tocoo()
    border, sizes = np.isin(np.arange(len(sites)), sites.on_borders), sites.from_cells(density)
    near = border[entries.row] | border[entries.col]
    ends = entries.row[near], entries.col[near]
    # An inner end takes its district's density at the border, since MPI lacks some of a ghost's cells.
    here, there = (
        sizes[np.where(border[end], end, sites.find(sites.nodes[other], sites.zones[end]))]
        for end, other in (ends, ends[::-1])
    )
    ratios = np.divide(here + there, 2 * here * there, out=0 * here, where=here * there > 0)
    inner = sparse.diags_array(1.0 * ~border)
    at_borders = sparse.csr_array((entries.data[near] * ratios, ends), entries.shape)
    return (inner @ _on_sites(mesh, form, coefficient) @ inner + at_borders).tocsr()


def _on_sites(mesh: Mesh, form: Form, coefficient: Floats | None = None) -> sparse.csr_array:
    """The form's matrix between sites. Of the entries within one node, only the rows' sums are of use."""
    if mesh.mixed:  # a well-mixed district has no gradients within, so only diffusion has entries
        diffusive = form.bilinear in (laplace, weighted_laplace, tensor_laplace)
        return across_borders(mesh, coefficient) * diffusive
    matrix = assemble(mesh, form, coefficient)
    return _shared(matrix, mesh, None if coefficient is None else np.abs(coefficient).sum(axis=(0, 1)))


def _shared(matrix: sparse.csr_array, mesh: Mesh, sizes: Floats | None = None) -> sparse.csr_array:
    if mesh.sites.are_nodes:
        return matrix
    shares = mesh.sites.shares(sizes)
    return shares @ matrix @ shares.T.tocsr()


def site_stiffness(mesh: Mesh) -> sparse.csr_array:
    """The matrix of ∫ ∇u·∇v for values by site."""
    weights = _weights(_on_sites(mesh, Form(laplace)), mesh)
    return (sparse.diags_array(weights.sum(axis=1)) - weights).tocsr()


def _weights(matrix: sparse.csr_array, mesh: Mesh) -> sparse.csr_array:
    """-K between sites of different nodes, with the very same number in both directions."""
    entries, diagonal = matrix.tocoo(), matrix.diagonal()
    smaller = np.minimum(diagonal[entries.row], diagonal[entries.col])
    kept = (entries.row < entries.col) & (np.abs(entries.data) > _ROUNDING * smaller)
    if not (mesh.mixed or mesh.sites.are_nodes):
        kept &= mesh.sites.nodes[entries.row] != mesh.sites.nodes[entries.col]
    upper = sparse.csr_array((-entries.data[kept], (entries.row[kept], entries.col[kept])), matrix.shape)
    return upper + upper.T


def _all_edges(mesh: Mesh) -> sparse.csr_array:
    if mesh.mixed:
        return _weights(across_borders(mesh, None), mesh)
    first, second = np.nonzero(~np.eye(mesh.dimension + 1, dtype=bool))
    ends = mesh.cells[:, first].ravel().astype(np.int32), mesh.cells[:, second].ravel().astype(np.int32)
    return _shared(sparse.csr_array((np.ones(len(ends[0]), bool), ends), (len(mesh.points),) * 2), mesh)


def _entries(matrix: sparse.csr_array, entry: Entry, rows: Indices, columns: Indices) -> Floats:
    if entry.kind == "sum":
        return (matrix.sum(axis=1) / np.bincount(rows))[rows]
    return matrix[rows, columns] if entry.kind == "ij" else matrix[columns, rows]
