"""Which cases have constant equilibria, and which of those can be judged mode by mode."""

from fem_epi.case.case import Case
from fem_epi.model.expressions import names_in


def keeps_constants(case: Case) -> bool:
    """Whether a population that is the same everywhere stays so."""
    if case.mesh is None:
        return True
    gathered = (part for coupling in case.couplings for part in coupling.inputs)
    if names_in(*case.sources, *gathered) & case.parameters.spatial:
        return False
    if not all(coupling.keeps_constants for coupling in case.couplings):
        return False
    return all(term.symbol(case.compartments) is not None and term.fixes == 0 for term in case.terms)


def has_modes(case: Case) -> bool:
    """Whether J - λD governs each mode of one operator, about a constant state that the boundary allows."""
    if case.mesh is None:
        return True
    if case.symbol is None or not all(coupling.has_symbol for coupling in case.couplings):
        return False
    gathered = (part for coupling in case.couplings for part in coupling.inputs)
    if names_in(*case.sources, *case.symbol.matrix, *gathered) & case.parameters.spatial:
        return False
    if case.symbol.tensor is not None:
        from fem_epi.analysis.spectrum.medium import shared_medium

        if not shared_medium(case).has_spectrum:
            return False
    # These couplings act on the modes of the plain Laplacian, and a mean also joins separate pieces.
    kinds = {coupling.kind for coupling in case.couplings}
    if "domain" in kinds and (case.mesh.components > 1 or case.symbol.zeroed):
        return False
    return "range" not in kinds or (case.symbol.tensor is None and not case.symbol.zeroed)
