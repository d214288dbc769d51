"""The posterior's mode and curvature, by Newton's method.

Newton's steps do not depend on the parameters' units, and the Hessian is wanted anyway. An L-BFGS
with its line search takes several times as long to compile as this takes to compile and run.
"""

import jax
import numpy as np

from jaxcr.contracts.marginal import Marginal
from jaxcr.design.arrays import Array
from jaxcr.errors import ModelError


def find_mode(target: Marginal) -> tuple[np.ndarray, np.ndarray]:
    """The highest position found, and the covariance of the normal approximation there."""
    target = jax.device_put(target)
    position = np.asarray(_start(target))
    value, gradient, hessian = jax.device_get(_expansion(target, position))
    if not (np.isfinite(value) and np.isfinite(hessian).all()):
        raise ModelError(
            "The data are impossible, or nearly so, where the search for the estimate starts. "
            "Check that fixed values and priors are in the units of the data."
        )
    for _ in range(200):
        step = _covariance(hessian) @ gradient
        if not gradient @ step > 1e-4:
            break
        for length in 0.3 ** np.arange(30):
            trial = jax.device_get(_expansion(target, position + length * step))
            if trial[0] > value and np.isfinite(trial[2]).all():
                position, (value, gradient, hessian) = position + length * step, trial
                break
        else:
            break
    return position, _covariance(hessian)


def _covariance(hessian: np.ndarray) -> np.ndarray:
    """The inverse of minus the Hessian, made positive definite, so that a step leads uphill."""
    scale = np.sqrt(np.abs(np.diag(hessian)))
    scale = np.where(scale > 0, scale, 1)
    eigenvalues, vectors = np.linalg.eigh(hessian / np.outer(scale, scale))
    root = vectors / np.sqrt(np.maximum(np.abs(eigenvalues), 1e-13)) / scale[:, None]
    return root @ root.T


@jax.jit
def _start(target: Marginal) -> Array:
    return target.space.start()


@jax.jit
def _expansion(target: Marginal, position: Array) -> tuple[Array, Array, Array]:
    def gradient(position: Array) -> tuple[Array, tuple[Array, Array]]:
        value, slope = jax.value_and_grad(lambda x: target.evaluate(x)[0])(position)
        return slope, (value, slope)

    hessian, (value, slope) = jax.jacfwd(gradient, has_aux=True)(position)
    return value, slope, hessian
