"""All that a route may have to say beside its numbers.

A route returns a member of `Why` with the values that it needs. Code branches on the member, never on its
words.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from enum import Enum, unique
from typing import Any

_NO_R0 = "R0 is not defined, because "
_TRY_A_RUN = " Run the case from nearby to see."


@unique
class Why(Enum):
    """The kinds of remark. Each value is the wording, with places for the remark's values."""

    # What R0 counts
    NO_INFECTED = (
        "The model lists no infected compartments, so it has no R0. To get one, name them in [model], as in "
        'infected = ["{last}"].'
    )
    UNSTATED = "{cause}, so R0 is not defined. To get it, {mend}."
    INFERRED = "{cause}, so R0 takes them to be {taken}. If not, {mend}."
    INFLOW = "R0 does not count the inflow of {inflows} as new infections. If it should, {mend}."
    HIDDEN = "R0 counts {names} as infected too, since infection returns from there by itself."
    # Why there is no R0
    NO_REST = _NO_R0 + "there is no disease-free equilibrium: the uninfected were not seen to come to rest."
    IMPORTS = _NO_R0 + "there is no disease-free equilibrium: infection enters from outside."
    JUMP = _NO_R0 + "a rate jumps as soon as there is any infection."
    NEGATIVE = _NO_R0 + "the rate of new infections is negative. Check the parameters' signs and ranges."
    MULTIPLIES = _NO_R0 + "the infected multiply even without what counts as new infections. Please {mend}."
    HOLDS_BACK = _NO_R0 + "one infected compartment holds back another, so counting new infections misleads."
    DELAYED_LOSS = (
        "R0 is not given: {name} loses {coupling}, which depends on the past of others, and {name} is not "
        "just those who entered it on the spot. Write that loss as a rate."
    )
    # How to take R0
    WITHOUT_IMPORTS = "Without that inflow R0 would be {number:.6g}."
    ENDLESS = "R0 is infinite, because the infected never stop being infectious."
    STEEP = "R0 is infinite, because the incidence is infinitely steep at zero infection."
    NOBODY_INFECTED = "R0 is 0 because, at the disease-free state, a trace of infection infects nobody."
    EMPTY_LIMIT = "The only population at rest is an empty one, so R0 is the limit for a small population."
    COARSE = "R0 changes by {error:.2g} when the cells are halved. Refine the mesh."
    UNREFINED = "R0 is that of this mesh. To see its error, compare with --set domain.refine=1."
    NO_MAP = "The flow is too strong for a risk map: the eigenfunction spans too many powers of ten."
    WASHED_OUT = (
        "R0 tells whether infection holds on in place. Here it can grow while the flow carries it along, so "
        "a few cases may cause an outbreak downstream before they are washed away."
    )
    SETTLED = (
        "R0 refers to the state on which the initial population settles without infection. Before it has "
        "settled, the number is {number:.6g}."
    )
    OF_THE_START = "R0 refers to the initial population, with the infected counted as susceptible again."
    IMMUNE = "Those who start immune stay so. If all were fully susceptible, R0 would be {number:.6g}."
    UNEVEN = (
        "The initial population is far from uniform, and R0 refers to it once diffusion has evened it out. "
        "At the start, the local values run from {least:.4g} to {most:.4g}, so early on an outbreak can grow "
        "wherever they exceed 1."
    )
    # The list of steady states
    STUCK = (
        "{name} starts {gap:.3g} {side} what the history puts into it, and keeps that difference for ever. "
        "R0 and the equilibria are those of a start that matches the history."
    )
    PATH_DEPENDENT = (
        "With these delays, where the populations settle depends on the path that they take, so the steady "
        "states listed need not be the ones reached."
    )
    TOO_MANY_FACES = (
        "The search was cut short: there are too many sets of compartments that could be present."
    )
    CONTINUUM = "Some endemic equilibria form a continuum, of which only the ends and one point are listed."
    NEUTRAL = (
        "A growth rate of exactly 0 that comes from a conserved total, or from a continuum of disease-free "
        "states, is no instability."
    )
    BURNS_OUT = "Nobody enters and the infected leave for good, so no steady state is endemic."
    SEARCHED = (
        "The steady states come from a numerical search, by long runs and Newton's method; there may be more."
    )
    UNSETTLED_RUNS = "{count} of the search's runs did not settle."
    CUT_SHORT = "The search was cut short to save time."
    SWITCHES = (
        "If a rate jumps where {tests} changes, a solution can come to rest on the switch itself. The slopes "
        "say nothing there, and such states may be missing from the list."
    )
    TALLIES = (
        "{names} only {count}, and no rate depends on {names}. So the equilibria and verdicts are those of "
        "the other compartments, while {names} may go on growing."
    )
    TALLIES_IN_FUNCTIONALS = "The model's Lyapunov functionals were not examined, because they use {names}."
    FROZEN = (
        "Coefficients vary in time. R0, the equilibria and their verdicts are for their values frozen at t = "
        "{t:g} (--at gives another time), and need not hold while they change."
    )
    FEW_MODES = "This mesh has only {found} eigenvalues, not {asked}. Refine it for more."
    COARSE_MODES = "The mesh is too coarse for mode {index} and above: errors exceed {share:.0%}. Refine it."
    NO_SPEED = "{text}"
    # A verdict that is marginal
    AT_THRESHOLD = "R0 is within its error of 1."
    ZERO_GROWTH = "The largest growth rate is 0, to within its error."
    AT_A_BANDS_EDGE = (
        "Eigenvalue {index}, {value} ± {error:.2g}, is within its error of a band's edge. A finer mesh "
        "may decide."
    )
    # A state that is not judged
    ON_A_JUMP = "A rate jumps here, so there is no Jacobian to judge by." + _TRY_A_RUN
    NO_DERIVATIVE_NO_PROOF = (
        "The reactions have no finite derivative here, and beside it nothing was seen to grow."
    )
    DISAGREES = "The largest growth rate found, {growth:.3g}, does not bear out R0." + _TRY_A_RUN
    BAND_UNRESOLVED = "{text} The verdict hangs on that band."
    NARROW_BANDS = (
        "With over {size} coupled compartments, oscillating patterns were only looked for at {count} "
        "wavelengths, so a narrow band of them may have been missed."
    )
    FAST_OSCILLATIONS = (
        "A delay is so long beside the model's rates that its fastest oscillations were not checked."
    )
    NEAR_THE_AXIS = "Some roots lie too near the imaginary axis to be followed in all modes."
    CONVECTIVE = (
        "A disturbance can grow while the flow carries it along, but whether it grows in place could not be "
        "told: the eigenvalues are too sensitive to rounding." + _TRY_A_RUN
    )
    UNSEARCHED = (
        "Nothing that grows was found, but the search was too costly to finish. It left out growth rates up "
        "to {box.right:.3g} with angular frequencies from {box.bottom:.3g} to {box.top:.3g}. A coarser mesh "
        "gets a longer search."
    )
    TOO_COSTLY = (
        "Following a disturbance through time would take too long on this mesh. A coarser one gets it."
    )
    UNCONVERGED = "The growth rate did not converge." + _TRY_A_RUN
    # Beside a verdict
    BAND = "{text} "
    ROUGH_GROWTH = "On this mesh the growth rate is known to about ± {error:.1g}."
    LARGEST_FOUND = "The verdict is sure, but the growth rate is only the largest that was found."
    ILL_POSED = (
        "The cross-diffusion runs backwards here, so the shortest waves grow without limit: the model is "
        "ill-posed at this state."
    )
    OUTGROWS = "A rate is infinitely steep here, so a disturbance outgrows every exponential."
    NO_DERIVATIVE = "The reactions have no finite derivative here, so the Jacobian is taken just beside it."
    DIRECTIONS_TRIED = "A disturbance died out in each of {count} directions tried, which is no proof."
    NO_INVASION_NUMBERS = "The invasion numbers could not be computed: {error}"
    # Why there is no chance of dying out
    NO_CHANCE = "The chance of dying out is not given: {cause}."
    NO_CASES = "The chance of dying out is not given: [initial] has no cases."
    NO_HEAD_COUNTS = (
        "The chance of dying out needs head counts, but [initial] adds up to {cases:.3g} cases among "
        "{people:.3g} people."
    )
    NOT_FEW = "The chance of dying out is not given: the first cases are over a tenth of the people."
    # Seasons
    OVER_SEASONS = "Over the seasons: {remark}"
    NO_PERIODIC_R0 = "There is no periodic R0: {error}"
    NO_ORBIT = _NO_R0 + "without infection the population was not seen to settle into the period."
    STRONG_FLOW = _NO_R0 + "the flow is so strong beside diffusion that rounding would decide it."
    NESTED_DELAYS = "R0 is not given where one delay reads another, and both follow the seasons."
    HOSTS_UNDECIDED = (
        "Whether the uninfected keep to their own periodic course could not be told." + _TRY_A_RUN
    )
    ROUGH_PERIODIC = "The periodic R0 is known to about ± {error:.1g}."
    ROUGH_FLOQUET = "The growth rate over the seasons is known to about ± {error:.1g}."
    UNREFINED_PERIODIC = (
        "The periodic R0 is that of this mesh. To see its error, compare with --set domain.refine=1."
    )
    SWITCHES_MISSED = "The periodic R0 does not follow every switch in time, and its error may be larger."
    NOT_REPEATING = (
        "The coefficients do not repeat after time.period = {period:g}. The periodic R0 is that of their "
        "first period, were it to repeat."
    )

    def __call__(self, **values: Any) -> "Remark":
        """Returns a remark of this kind, with the `values` that its wording names."""
        return Remark(self, values)


@dataclass(frozen=True, eq=False)
class Remark:
    """One thing to say. `str` gives the sentence."""

    why: Why
    values: Mapping[str, Any] = field(default_factory=dict)

    def when(self, holds: object) -> "Remarks":
        """Returns this remark alone if the condition holds, and else none."""
        return (self,) if holds else ()

    def __str__(self) -> str:
        return self.why.value.format(**self.values).strip()


Remarks = tuple[Remark, ...]


class Undefined(Exception):
    """A number or a verdict cannot be given, for the reason in `remark`."""

    def __init__(self, remark: Remark) -> None:
        super().__init__(remark)
        self.remark = remark


def says(remarks: Iterable[Remark], *kinds: Why) -> bool:
    """Tells whether any of the remarks is of one of these kinds."""
    return any(each.why in kinds for each in remarks)
