"""What `stability` returns."""

from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple, Protocol

import numpy as np

from fem_epi.analysis.remarks import Remark, Remarks, Why
from fem_epi.analysis.speed.results import Speed
from fem_epi.arrays import Floats

Verdict = Literal["stable", "unstable", "marginal"]
Kind = Literal["disease-free", "endemic"]
_UNREFINED = 5e-4
_MARGINAL = (Why.AT_THRESHOLD, Why.AT_A_BANDS_EDGE)  # any other doubt means that no method has judged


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


class _Modes(Protocol):
    def mode(self, index: int, value: float, error: float) -> Mode: ...


class _Judgement:
    """A verdict, with the `doubt` that leaves it marginal and the `remarks` beside it."""

    verdict: Verdict

    def __post_init__(self) -> None:
        own = vars(self)
        own["notes"] = tuple(map(str, filter(None, (*own["remarks"], own["doubt"]))))

    @property
    def judged(self) -> bool:
        """False if the verdict is "marginal" only because no method could give one."""
        doubt = vars(self)["doubt"]
        return self.verdict != "marginal" or doubt is None or doubt.why in _MARGINAL

    @property
    def reason(self) -> str | None:
        """Why the verdict is "marginal", in words; None if it is not."""
        return str(vars(self)["doubt"] or Why.ZERO_GROWTH()) if self.verdict == "marginal" else None


@dataclass(frozen=True, eq=False)
class Equilibrium(_Judgement):
    """A steady state and its linear stability.

    Attributes:
        state: each compartment's density; its mean, if the steady state varies in space.
        verdict: on this domain, for all modes.
        well_mixed: for uniform disturbances alone.
        growth: the largest growth rate of any mode, tabulated or not, leaving out the `neutral` zeros.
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
        by_site: the same, with a row for each district's side of a border node.
        notes: what else a reader should know, a sentence each.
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
    notes: tuple[str, ...] = field(default=(), init=False)
    diffusion_matrix: Floats | None = None
    wavelength: float | None = None
    invasion: dict[str, float] = field(default_factory=dict)
    by_site: Floats | None = field(default=None, repr=False)
    remarks: Remarks = field(default=(), repr=False)
    doubt: Remark | None = field(default=None, repr=False)
    _deciding: tuple[Mode, ...] = field(default=(), repr=False)
    _dispersion: _Modes | None = field(default=None, repr=False)

    def undecided(self, doubt: Remark) -> "Equilibrium":
        return replace(self, verdict="marginal", doubt=doubt)

    def growth_at(self, eigenvalue: float) -> float:
        """Returns the growth rate of a mode with this eigenvalue; NaN if the modes do not decouple."""
        if self._dispersion is None:
            return np.nan
        return self._dispersion.mode(0, max(eigenvalue, 0.0), 0.0).growth

    def fields(self, number: int, densities: Floats) -> dict[str, Floats]:
        """Returns the columns of `densities` under names such as I_2_endemic, where 2 is `number`."""
        names = (
            f"{name}_{number}_{self.kind.replace('-', '_')}"
            for name in self.state
            if name not in self.tallies
        )
        return dict(zip(names, densities.T, strict=True))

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


@dataclass(frozen=True)
class Periodic(_Judgement):
    """How an infection fares over the years, about the periodic disease-free state.

    Attributes:
        R0: None if it is not defined, and `notes` then says why. It may be infinite.
        growth: the Floquet exponent: a rare infection grows by exp(growth·period) each period.
        error: an estimate of the error of R0.
        verdict: on the disease-free state, against infection and against disturbances of the uninfected.
        instability: if only the uninfected make it unstable, the kind as in `Equilibrium`, or "hosts".
    """

    period: float
    R0: float | None
    growth: float | None
    error: float = 0.0
    verdict: Verdict = "marginal"
    remarks: Remarks = field(default=(), repr=False, compare=False)
    doubt: Remark | None = field(default=None, repr=False, compare=False)
    instability: str | None = None
    notes: tuple[str, ...] = field(default=(), init=False)


@dataclass(frozen=True, eq=False)
class SpatialAnalysis:
    """The maps of a case whose steady states vary in space. Other attributes are those of `Stability`.

    Attributes:
        R0_error: an estimate of the mesh's share in R0; None if the mesh is too large to refine.
        risk: at each node, the infected density of R0's eigenfunction, with a peak of 1; or None.
            Every other connected piece shows its own, with its share of the largest R0 as the peak.
        new_infections: at each node, the new infections that it causes, with a peak of 1; or None.
        by_site: those two by name, with a value for each district's side of a border node.
    """

    R0: float | None
    R0_error: float | None = None
    risk: Floats | None = None
    new_infections: Floats | None = None
    elasticities: dict[str, float] = field(default_factory=dict)
    pieces: tuple[Piece, ...] = ()
    equilibria: tuple[Equilibrium, ...] = ()
    disease_free: Equilibrium | None = None
    notes: tuple[str, ...] = ()
    initial_R: float | None = None
    by_site: dict[str, Floats] = field(default_factory=dict)

    @property
    def fields(self) -> dict[str, Floats]:
        """The maps and the steady states on the nodes, under the names that `stability -o` gives them."""
        maps = {"risk": self.risk, "new_infections": self.new_infections}
        found = {name: values for name, values in maps.items() if values is not None}
        for number, each in enumerate(self.equilibria, 1):
            assert each.profile is not None
            found |= each.fields(number, each.profile)
        return found


class DyingOut(NamedTuple):
    """The `chance` that the start's `cases` cause no large outbreak, or the `reason` why there is none.

    `by_site` has the chance for one new case at each site.
    """

    chance: float | None = None
    cases: float = 0.0
    by_site: Floats | None = None
    reason: Remark | None = None


@dataclass(frozen=True)
class GroupPart:
    """One group's share in R0.

    Attributes:
        part: the % by which R0 falls if the group's new infections fall by 1%. The parts add up to 1.
        cases: the group's share of the new cases in each generation.
    """

    part: float
    cases: float


def leading(R0: float | None, start: float | None, periodic: Periodic | None) -> tuple[str, float | None]:
    """Returns the name and value of the reproduction number that a reader should see first.

    It is the start's own where the disease-free state is another population, which would hide an outbreak.
    """
    name, number = ("R0", R0) if periodic is None else ("periodic R0", periodic.R0)
    if start is not None and number is not None and (start > 1 + 1e-9 > number or start > number == 0):
        return "R0 at the start", start
    return name, number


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
        R0_start: if R0 < 1, the number of the initial population, where that is not the disease-free state.
        groups: with [groups], each one's part in R0.
        branching: all that goes with `dying_out`.
        complete: True if `equilibria` is known to hold every constant one, False if it came from a search.
        at: the time at which the coefficients were taken; `frozen` if they vary in time.
        periodic: `period`, `R0` and `growth` if the coefficients repeat. All else is for frozen ones.
        front: the front that spreads into the disease-free state, with its width and crossing time.
        spatial: the maps and the error of R0 if the steady states vary in space, else None.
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
    notes: tuple[str, ...] = field(default=(), init=False)
    spatial: SpatialAnalysis | None = None
    R0_cycle: float | None = None
    periodic: Periodic | None = None
    front: Speed | None = None
    R0_start: float | None = None
    groups: dict[str, GroupPart] = field(default_factory=dict)
    branching: DyingOut = field(default=DyingOut(), repr=False)
    remarks: Remarks = field(default=(), repr=False)

    def __post_init__(self) -> None:
        vars(self)["notes"] = tuple(dict.fromkeys(map(str, self.remarks)))

    @property
    def dying_out(self) -> float | None:
        """The chance that the cases of the start cause no large outbreak; None where it does not apply."""
        return self.branching.chance

    @property
    def headline_name(self) -> str:
        """The name of `headline_R0`: "R0", "periodic R0" or "R0 at the start"."""
        return leading(self.R0, self.R0_start, self.periodic)[0]

    @property
    def headline_R0(self) -> float | None:
        """The reproduction number that `summary` leads with."""
        return leading(self.R0, self.R0_start, self.periodic)[1]

    @property
    def leading_R0(self) -> float | None:
        """The number that is 1 at the threshold: the periodic R0 if the coefficients repeat, or else R0."""
        return self.R0 if self.periodic is None else self.periodic.R0

    @property
    def speed(self) -> float | None:
        """The linear spreading speed; None if there is none, or if it varies with place."""
        return None if self.front is None or self.front.local else self.front.speed

    @property
    def R0_doubt(self) -> float:
        """The error of R0. On a mesh too large to refine for an estimate, a generous guess."""
        if self.spatial is None:
            return 0.0
        return _UNREFINED * (self.R0 or 0) if self.spatial.R0_error is None else self.spatial.R0_error
