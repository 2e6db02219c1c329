"""The growth rate of a mode against its eigenvalue λ, with this domain's eigenvalues on the curve."""

import numpy as np
from matplotlib.artist import Artist

from fem_epi.analysis.results import Equilibrium
from fem_epi.arrays import Floats
from fem_epi.presentation.figures.drawing import SMALL, Drawing, finished, legend, text
from fem_epi.presentation.figures.labels import Labels
from fem_epi.presentation.style import COLOURS, GREY, styled_figure


def dispersion_curve(equilibrium: Equilibrium) -> tuple[Floats, Floats]:
    """Values of λ that reach past every band's edge, and the growth rate at each.

    Modes that decay far faster than the first ones are left out: they would flatten all else.
    """
    floor = -8 * max(abs(equilibrium.modes[0].growth), *(mode.growth for mode in equilibrium.modes))
    modes = [mode.eigenvalue for mode in equilibrium.modes if mode.index < 5 or mode.growth >= floor]
    edges = [edge for band in equilibrium.unstable_bands for edge in band if np.isfinite(edge)]
    end = max(1.05 * max(modes), 1.3 * max(edges, default=0)) or _balance(equilibrium)
    values = np.unique([*np.linspace(0, end, 80), *np.geomspace(1e-5 * end, end, 80), *modes, *edges])
    return values, np.array([equilibrium.growth_at(value) for value in values])


def _balance(equilibrium: Equilibrium) -> float:
    """The λ at which diffusion is as fast as the reactions."""
    assert equilibrium.jacobian is not None and equilibrium.diffusion_matrix is not None
    reacting, moving = np.abs(equilibrium.jacobian).max(), np.abs(equilibrium.diffusion_matrix).max()
    return float(reacting / moving) if reacting and moving else 1.0


def dispersion(equilibrium: Equilibrium, number: int, labels: Labels) -> Drawing:
    values, rates = dispersion_curve(equilibrium)
    listed = equilibrium.modes if len(equilibrium.modes) > 1 else ()
    shown = [mode for mode in listed if mode.eigenvalue <= values[-1]]
    modes = np.array([(mode.eigenvalue, mode.growth) for mode in shown]).reshape(-1, 2)
    growing = np.isin([mode.index for mode in shown], equilibrium.unstable_modes)
    owner = "this domain" if equilibrium.piece is None else f"piece {equilibrium.piece} of the domain"
    caption = (
        f"Equilibrium {number} ({equilibrium.kind}, {equilibrium.verdict}): how fast a disturbance of each "
        "shape grows. The larger λ is, the finer the shape."
    )
    if shown:
        caption += f" Dots are the lowest {len(modes)} eigenvalues of {owner}; the verdict covers all."
    with styled_figure(*SMALL) as figure:
        axes = figure.subplots()
        keys: dict[str, Artist] = {}
        axes.axhline(0, color=GREY, linewidth=0.8)
        axes.plot(values, rates, color="black", linewidth=1.2)
        for low, high in equilibrium.unstable_bands:
            band = axes.axvspan(low, min(high, values[-1]), color=COLOURS[1], alpha=0.1, linewidth=0)
            keys["unstable band"] = band
        for label, chosen, colour in (
            ("growing", growing, COLOURS[1]),
            ("not growing", ~growing, COLOURS[0]),
        ):
            if chosen.any():
                keys[label] = axes.plot(*modes[chosen].T, "o", color=colour, markersize=4, clip_on=False)[0]
        if shown and 0 < 5 * modes[-1, 0] < values[-1]:  # the dots would merge at the left
            axes.set_xscale("symlog", linthresh=10 ** np.floor(np.log10(modes[modes[:, 0] > 0, 0].min())))
            caption += " The axis of λ is logarithmic, except next to 0."
        axes.set(xlim=(0, values[-1]), xlabel=text(labels.eigenvalue), ylabel=text(labels.growth))
        if keys:
            legend(figure, keys, 3)
        return finished(figure, f"dispersion_{number}", caption)
