"""Pictures of the errors of identification."""

from functools import partial
from typing import Any

import numpy as np

from jaxcr.results.open_plots import series
from jaxcr.results.plots import LIGHT, Panel


def _alpha(axes: Any, fit: Any) -> None:
    belief, draws = fit.model._belief, fit.draws["alpha"].values.ravel()
    ends = *belief.quantiles(np.array([0.002, 0.998]), belief.log_masses), *draws
    edges = np.linspace(min(ends), max(ends), 41)
    below = np.interp(edges, belief.edges, np.append(0, np.exp(belief.log_masses).cumsum()))
    axes.hist(draws, edges, density=True, color=LIGHT, label="posterior")
    axes.stairs(np.diff(below) / np.diff(edges), edges, baseline=None, color="black", label="prior")
    axes.set(xlabel="alpha (chance of a correct identification)", ylabel="density")
    axes.legend(fontsize="small")


PANELS: dict[str, tuple[str, Panel]] = {
    "errors": ("errors", partial(series, "errors", "errors (captures misidentified)")),
    "alpha": ("alpha", _alpha),
}
