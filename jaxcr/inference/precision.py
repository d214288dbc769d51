"""Whether float32 is fine enough for a posterior."""

import numpy as np

from jaxcr.contracts.marginal import Marginal
from jaxcr.inference.density import Density
from jaxcr.inference.pilot import climber_for

_TOLERATED = 0.03  # In posterior sd.


def float32_fault(target: Marginal | None, rng: np.random.Generator) -> str:
    """Why float32 will not do, judged against float64 around the mode; empty if it will."""
    if target is None:
        return ""
    centre, _, covariance, *_ = climber_for(target).mode()
    points = centre + rng.standard_normal((64, len(centre))) @ np.linalg.cholesky(covariance).T
    (rough, summary), (fine, fine_summary) = (Density(target, f)(points) for f in (True, False))
    usable = np.isfinite(fine)
    with np.errstate(invalid="ignore"):
        error = target.discrepancy(
            rough[usable] - fine[usable], summary[usable], fine_summary[usable]
        )
    if error <= _TOLERATED:
        return ""
    if not np.isfinite(error):
        return "float32 overflows here"
    return f"rounding in float32 could move the posterior by {error:.2f} sd"
