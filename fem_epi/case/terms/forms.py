"""`make_case(forms=...)`: a user's own bilinear form, on the left side of a compartment's weak equation."""

from collections.abc import Iterator
from typing import Any

import skfem

from fem_epi.case.quantities import require_mesh
from fem_epi.case.terms.linear import LinearTerm
from fem_epi.case.terms.term import Form, Reader
from fem_epi.errors import InputError
from fem_epi.toml_tables import as_table, shown

SECTION = "forms"
_ORDER = 2  # scikit-fem's own choice for linear elements


class UserForm(LinearTerm):
    def cautions(self) -> Iterator[str]:
        name = self.compartment
        yield (
            f"{self.key} is your own form, so two guarantees no longer hold: {name} can be driven negative, "
            f"which stops the run, and its total need not be conserved. What the form removes is counted as "
            "outflow in the balance."
        )


def read(entry: Any, reader: Reader) -> Iterator[UserForm]:
    for name, form in as_table(entry, SECTION, reader.model.compartments).items():
        key = f"{SECTION}.{name}"
        require_mesh(reader.mesh, key)
        if not isinstance(form, skfem.BilinearForm):
            raise InputError(
                f"{key}: expected a skfem.BilinearForm, found {shown(form)}. Give one from Python, as in "
                f'make_case(..., forms={{"{name}": form}}).'
            )
        yield UserForm(name, key, Form(form, reader.axes, order=_ORDER))
