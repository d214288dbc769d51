"""Coordinates in which a posterior is nearly a standard normal, from draws and their gradients.

For a normal posterior the draws' covariance is the inverse of the gradients'. Their geometric mean
is the metric that makes the two agree best (Seyboldt, Carlson and Carpenter 2025). Its errors
cancel, so it needs far fewer draws than a covariance does.
"""

import numpy as np
from scipy.linalg import solve_triangular

from jaxcr.inference.hmc.coordinates import Coordinates, Slopes
from jaxcr.inference.hmc.ridge_transform import Probe, along_the_ridges
from jaxcr.samplers.bend import Bend


def learn(earlier: Coordinates, sample: Slopes, probe: Probe | None) -> Coordinates:
    """From a sample of positions. The earlier metric holds where that is too small to tell.

    With a probe, ridges are straightened too.
    """
    metric = Coordinates.of_normal(sample.points.mean(axis=0), earlier.covariance)
    if probe is not None and len(metric.centre) > 1:
        metric = along_the_ridges(metric, sample, probe)
    points, gradients = sample.in_coordinates(metric)
    mean, size = points.mean(axis=0), len(metric.centre)
    ballast = (3 + size / 8) * np.eye(size)
    spread, steepness = (x.T @ x + ballast for x in (points - mean, gradients - gradients.mean(0)))
    scale = np.linalg.cholesky(_geometric_mean(spread, steepness))

    # The scale is triangular, so the coordinates along the ridges still depend on no other.
    normals, offsets, shifts = metric.bend.normals, metric.bend.offsets, metric.bend.shifts
    along = metric.bend.along
    bend = Bend(
        normals @ scale[:along, :along],
        offsets + normals @ mean[:along],
        solve_triangular(scale, shifts, lower=True),
    )
    factor = metric.factor @ scale
    return Coordinates(metric.centre + metric.factor @ mean, factor, bend)


def _geometric_mean(spread: np.ndarray, steepness: np.ndarray) -> np.ndarray:
    """The positive definite G for which G @ steepness @ G is the spread."""
    root = np.linalg.cholesky(spread)
    squares, vectors = np.linalg.eigh(root.T @ steepness @ root)
    half = root @ vectors / np.maximum(squares, 1e-12) ** 0.25
    return half @ half.T
