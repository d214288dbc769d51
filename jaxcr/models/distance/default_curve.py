"""The detection curve, where the user names none.

It is the half-normal, unless the hazard rate has an AIC that is lower by over 2.
"""

import numpy as np
from jaxtyping import Float

from jaxcr.models.distance.layout import LEAST_SHAPE
from jaxcr.models.distance.selection import Selection
from jaxcr.parameters.curves import log_curve

_MOST_DETECTIONS = 2_000  # Evenly spaced by distance. Their likelihood stands for that of all.
_AS_GOOD = 2.0
_ORDER = 48
_MOST_SHAPE = 20.0


def best_curve(used: Selection) -> str:
    seen = len(used.rows)
    count = min(seen, _MOST_DETECTIONS)
    rows = np.argsort(used.data.distances)[((np.arange(count) + 0.5) * seen / count).astype(int)]
    sigma = used.layout.sigma
    design = sigma.rows(used.columns, seen)[rows, : len(sigma.design.columns)]
    design = np.linalg.qr(design)[0] * np.sqrt(len(rows))
    near, far = (edge[rows] for edge in used.data._measured)
    half_normal, hazard_rate = (_most_likely(k, used, design, near, far) for k in ("HN", "HR"))
    gain = 2 * seen * (hazard_rate - half_normal) - 2  # In AIC. It has one more parameter.
    return "HR" if gain > _AS_GOOD else "HN"


def _most_likely(
    curve: str,
    used: Selection,
    design: Float[np.ndarray, "detections columns"],
    near: Float[np.ndarray, " detections"],
    far: Float[np.ndarray, " detections"],
) -> float:
    """The greatest mean log likelihood of the distances, less a constant."""
    from scipy.optimize import minimize  # It takes a while to import.

    strip, (nodes, weights) = used.strip, np.polynomial.legendre.leggauss(_ORDER)
    shares = (nodes + 1) / 2
    # An exact distance is a band of no width.
    within = near[:, None] + (far - near)[:, None] * (shares if (far > near).any() else np.zeros(1))
    anywhere = strip.left + (strip.right - strip.left) * shares[None]
    design_rows, index = np.unique(design.round(9), axis=0, return_inverse=True)

    def log_mean(distances: np.ndarray, log_sigma: np.ndarray, z: float) -> np.ndarray:
        areas = weights[: distances.shape[1]] * (distances + 1e-300) ** (strip.power - 1)
        heights = np.exp(log_curve(curve, distances, log_sigma[:, None], np.array(z), np))
        return np.log(np.sum(areas * heights, axis=1) / areas.sum(axis=1) + 1e-300)

    def loss(point: np.ndarray) -> float:
        log_sigma = np.log(used.layout.scale) + np.clip(design_rows @ point[1:], -8, 8)
        z, each = np.exp(point[0]), index.ravel()
        return np.mean(
            log_mean(anywhere, log_sigma, z)[each] - log_mean(within, log_sigma[each], z)
        )

    columns = design.shape[1]
    bounds = [np.log([LEAST_SHAPE, _MOST_SHAPE]), *[(None, None)] * columns]
    return -float(minimize(loss, np.r_[1.0, np.zeros(columns)], bounds=bounds).fun)
