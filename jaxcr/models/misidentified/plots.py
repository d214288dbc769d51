"""Pictures of the errors of identification."""

from functools import partial

import numpy as np
from matplotlib.axes import Axes

from jaxcr.hmm.plots import series
from jaxcr.models.misidentified.alpha import AlphaPrior
from jaxcr.results.plots.panels import LIGHT, Panel
from jaxcr.results.posterior import Posterior


def panels(fit: Posterior, belief: AlphaPrior) -> dict[str, Panel]:
    found: dict[str, Panel] = {}
    if "errors" in fit.draws:
        found["errors"] = partial(series, fit, "errors", "errors (captures misidentified)")
    if "alpha" in fit.draws:
        found["alpha"] = partial(_alpha, fit.draws["alpha"].values.ravel(), belief)
    return found


def _alpha(draws: np.ndarray, belief: AlphaPrior, axes: Axes) -> None:
    """Its prior here takes in the validation sample."""
    ends = *belief.quantiles(np.array([0.002, 0.998]), belief.log_masses), *draws
    edges = np.linspace(min(ends), max(ends), 41)
    below = np.interp(edges, belief.edges, np.append(0, np.exp(belief.log_masses).cumsum()))
    axes.hist(draws, edges.tolist(), density=True, color=LIGHT, label="posterior")
    axes.stairs(np.diff(below) / np.diff(edges), edges, baseline=None, color="black", label="prior")
    axes.set(xlabel="alpha (chance of a correct identification)", ylabel="density")
    axes.legend(fontsize="small")
