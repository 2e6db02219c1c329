"""What `stability` returns."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from fem_epi.arrays import Floats

if TYPE_CHECKING:
    from fem_epi.analysis.periodic.threshold import Periodic
    from fem_epi.analysis.speed.spreading import Speed
    from fem_epi.analysis.uniform.dispersion import Dispersion

Verdict = Literal["stable", "unstable", "marginal"]
Kind = Literal["disease-free", "endemic"]
_UNREFINED = 5e-4


@dataclass(frozen=True)
class Mode:
    """One eigenvalue λ of the Neumann Laplacian, and the matrix J − λD at an equilibrium.

    Attributes:
        growth: the largest real part among the matrix's eigenvalues.
        frequency: the imaginary part that goes with it; 0 if the mode does not oscillate.
        hurwitz: the Hurwitz determinants of its characteristic polynomial, all positive if it decays.
    """

    index: int
    eigenvalue: float
    error: float
    growth: float
    frequency: float
    trace: float
    determinant: float
    hurwitz: tuple[float, ...]


@dataclass(frozen=True, eq=False)
class Equilibrium:
    """A steady state and its linear stability.

    Attributes:
        state: each compartment's density; its mean, if the steady state varies in space.
        verdict: on this domain, for all modes.
        well_mixed: for uniform disturbances alone.
        growth: the largest growth rate found, leaving out the `neutral` zeros.
        instability: "uniform", "oscillatory", "Turing" or "wave", if the verdict is unstable.
        unstable_bands: the intervals of λ on which J − λD has a growing solution; an end may be infinite.
        unstable_modes: the modes in those bands; all of them if `all_unstable_modes`, or else the first.
        wavelength: 2π/√λ at the fastest λ of a band that forms patterns; None if there is none.
        invasion: the reproduction number of each strain that is absent here, which invades if it exceeds 1.
        jacobian, diffusion_matrix: J and D, at a constant equilibrium. `diffusion` is the diagonal of D.
        neutral: the number of zero eigenvalues of J that only lead to a neighbouring equilibrium.
        family: whether it stands for a continuum of equilibria with the same conserved totals.
        piece: the connected piece it belongs to, if the pieces of a closed model differ in population.
        profile: (nodes, compartments) densities, if the steady state varies in space.
        tallies: the rate at which each tally, such as the dead, grows here. One that does is infinite in
            `state`. Tallies have no place in `densities`, `jacobian`, `diffusion` and `profile`.
    """

    state: dict[str, float]
    kind: Kind
    verdict: Verdict
    well_mixed: Verdict
    growth: float
    instability: str | None = None
    unstable_bands: tuple[tuple[float, float], ...] = ()
    unstable_modes: tuple[int, ...] = ()
    all_unstable_modes: bool = True
    modes: tuple[Mode, ...] = ()
    jacobian: Floats | None = None
    diffusion: Floats | None = None
    neutral: int = 0
    family: bool = False
    piece: int | None = None
    profile: Floats | None = None
    tallies: dict[str, float] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    diffusion_matrix: Floats | None = None
    wavelength: float | None = None
    invasion: dict[str, float] = field(default_factory=dict)
    _deciding: tuple[Mode, ...] = field(default=(), repr=False)
    _dispersion: "Dispersion | None" = field(default=None, repr=False)

    def growth_at(self, eigenvalue: float) -> float:
        """The growth rate of a mode with this eigenvalue; NaN if the modes do not decouple."""
        if self._dispersion is None:
            return np.nan
        return self._dispersion.mode(0, max(eigenvalue, 0.0), 0.0).growth

    @property
    def densities(self) -> Floats:
        """`state` as an array, in the order of the compartments, without the tallies."""
        return np.array([value for name, value in self.state.items() if name not in self.tallies])


@dataclass(frozen=True)
class Formula:
    """R0 in symbols. `where` gives the disease-free densities that it names."""

    text: str
    latex: str
    where: dict[str, float]


@dataclass(frozen=True)
class Piece:
    """A connected piece of the domain, with the mean of its total initial density."""

    index: int
    measure: float
    density: float
    R0: float | None


@dataclass(frozen=True, eq=False)
class Stability:
    """R0, the equilibria in rising order of infection, and a verdict on each.

    Attributes:
        summary: the verdict in plain words.
        R0: None if it is not defined, and `notes` then says why. It may be infinite.
        disease_free: the one of `equilibria` to which R0 refers.
        R0_cycle: where infection passes through a vector and back, the number for the whole cycle.
        elasticities: for each parameter p, (p / R0) ∂R0/∂p.
        R_modes: ρ(F (V + λD)⁻¹) for each mode shown.
        initial_R: in a closed model, the largest such number at the start, before the population has
            settled or evened out.
        complete: True if `equilibria` is known to hold every constant one, False if it came from a search.
        at: the time at which the coefficients were taken; `frozen` if they vary in time.
        periodic: `period`, `R0` and `growth` if the coefficients repeat. All else is for frozen ones.
        front: the front that spreads into the disease-free state, with its width and crossing time.
        spatial: the analysis behind all this if the steady states vary in space, else None.
    """

    summary: str
    R0: float | None
    equilibria: tuple[Equilibrium, ...]
    complete: bool
    at: float = 0.0
    frozen: bool = False
    disease_free: Equilibrium | None = None
    formula: Formula | None = None
    elasticities: dict[str, float] = field(default_factory=dict)
    R_modes: Floats = field(default_factory=lambda: np.zeros(0))
    initial_R: float | None = None
    pieces: tuple[Piece, ...] = ()
    notes: tuple[str, ...] = ()
    spatial: Any = None
    R0_cycle: float | None = None
    periodic: "Periodic | None" = None
    front: "Speed | None" = None

    @property
    def leading_R0(self) -> float | None:
        """The one that decides: the periodic R0 if the coefficients repeat."""
        return self.R0 if self.periodic is None else self.periodic.R0

    @property
    def speed(self) -> float | None:
        """The linear spreading speed; None if there is none, or if it varies with place."""
        return None if self.front is None or self.front.local else self.front.speed

    def _each_replaced(self, change: Callable[[Equilibrium], Equilibrium]) -> "Stability":
        changed = {each: change(each) for each in self.equilibria}
        free = self.disease_free and changed[self.disease_free]
        return replace(self, equilibria=tuple(changed.values()), disease_free=free)

    @property
    def R0_doubt(self) -> float:
        """The error of R0. On a mesh too large to refine for an estimate, a generous guess."""
        if self.spatial is None:
            return 0.0
        return _UNREFINED * (self.R0 or 0) if self.spatial.R0_error is None else self.spatial.R0_error
