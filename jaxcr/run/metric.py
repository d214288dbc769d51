"""Coordinates in which a posterior is nearly a standard normal, from draws and their gradients.

For a normal posterior the draws' covariance is the inverse of the gradients'. Their geometric mean
is the metric that makes the two agree best (Seyboldt, Carlson and Carpenter 2025). Its errors
cancel, so it needs far fewer draws than a covariance does.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxcr.samplers.bend import HINGES, Bend

_KNOTS = np.array([-1.2, 0, 1.2])  # Of the hinges on one parameter, in its sd along the ridges.
_ROUNDING = 0.8  # Of a hinge's corner, in the same sd.
_PENALTY = 0.1  # On the square of each coefficient of the crest.
_WORTH_BENDING = 0.3  # The share of a direction's variance that the crest must foretell.


class Coordinates(NamedTuple):
    """A position is `centre + factor @ bend(coordinates)`."""

    centre: Float[np.ndarray, " size"]
    factor: Float[np.ndarray, "size size"]
    bend: Bend

    @classmethod
    def of_normal(cls, centre: np.ndarray, covariance: np.ndarray) -> "Coordinates":
        return cls(centre, np.linalg.cholesky(covariance), Bend.none(len(centre)))

    @property
    def covariance(self) -> np.ndarray:
        return self.factor @ self.factor.T

    @property
    def is_bent(self) -> bool:
        return bool(self.bend.shifts.any())


class Slopes(NamedTuple):
    """Draws, a row for each in the order of their chains, and the log density's gradient there."""

    points: Float[np.ndarray, "draws size"]
    gradients: Float[np.ndarray, "draws size"]

    def as_positions(self, metric: Coordinates) -> "Slopes":
        """From the coordinates of a metric."""
        bend = metric.bend
        gradients = self.gradients - bend.drag(self.points, self.gradients)
        return Slopes(
            metric.centre + bend(self.points, np) @ metric.factor.T,
            np.linalg.solve(metric.factor.T, gradients.T).T,
        )

    def in_coordinates(self, metric: Coordinates) -> "Slopes":
        """The inverse of `as_positions`."""
        bent = np.linalg.solve(metric.factor, (self.points - metric.centre).T).T
        gradients = self.gradients @ metric.factor
        return Slopes(
            np.asarray(metric.bend.straightened(bent, np)),
            gradients + metric.bend.drag(bent, gradients),
        )


def learn(earlier: Coordinates, sample: Slopes, may_bend: bool = True) -> Coordinates:
    """From a sample of positions. The earlier metric holds where that is too small to tell."""
    metric = Coordinates.of_normal(sample.points.mean(axis=0), earlier.covariance)
    if may_bend and len(metric.centre) > 1:
        metric = _along_the_ridges(metric, sample)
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
        np.linalg.solve(scale, shifts) * (np.arange(size) >= along)[:, None],
    )
    factor = metric.factor @ scale
    return Coordinates(metric.centre + metric.factor @ mean, factor, bend)


def _geometric_mean(spread: np.ndarray, steepness: np.ndarray) -> np.ndarray:
    """The positive definite G for which G @ steepness @ G is the spread."""
    root = np.linalg.cholesky(spread)
    squares, vectors = np.linalg.eigh(root.T @ steepness @ root)
    half = root @ vectors / np.maximum(squares, 1e-12) ** 0.25
    return half @ half.T


def _along_the_ridges(metric: Coordinates, sample: Slopes) -> Coordinates:
    """The same metric, with a crest that is fitted to the sample, if that foretells new draws.

    The ridges lie within the directions in which the posterior is widest. Given the place along
    those, a step of Newton's method from a draw leads nearly to the crest.
    """
    along, offsets = metric.bend.along, sample.points - metric.centre
    widest_first = np.linalg.eigh(offsets.T @ offsets)[1][:, ::-1]
    turned = np.linalg.cholesky(widest_first.T @ metric.covariance @ widest_first)
    straight = metric._replace(factor=widest_first @ turned)
    points, gradients = sample.in_coordinates(straight)
    places, across = points[:, :along], gradients[:, along:]
    hinges = _hinges(places, offsets)

    crests = points[:, along:] + across
    linear = np.hstack([np.ones((len(places), 1)), places, across])
    curved = np.hstack([linear, hinges.hinges(points, np)])
    plain_errors, errors = _held_out_errors(linear, crests), _held_out_errors(curved, crests)
    gains, directions = np.linalg.eigh(plain_errors.T @ plain_errors - errors.T @ errors)
    variances = np.maximum(np.sum((plain_errors @ directions) ** 2, axis=0), len(places) / 4)
    bent = directions[:, gains > _WORTH_BENDING * variances]
    if not bent.size:
        return metric

    coefficients = _regression(curved, crests @ bent) @ bent.T
    shear, shifts = np.eye(len(turned)), np.zeros_like(hinges.shifts)
    shear[along:, :along], shifts[along:] = coefficients[1 : 1 + along].T, coefficients[-HINGES:].T
    bend = Bend(hinges.normals, hinges.offsets, shifts)
    return Coordinates(metric.centre, straight.factor @ shear, bend)


def _hinges(places: np.ndarray, offsets: np.ndarray) -> Bend:
    """A ridge turns where a parameter nears its boundary, so each that moves far gets some."""
    trends = np.linalg.lstsq(places, offsets)[0]
    sds = (places @ trends).std(axis=0) + 1e-300
    chosen = np.resize(np.argsort(-sds), HINGES // len(_KNOTS))
    normals = np.repeat((trends / sds).T[chosen], len(_KNOTS), axis=0)
    knots = np.tile(_KNOTS, len(chosen))
    return Bend(normals / _ROUNDING, knots / _ROUNDING, np.zeros((offsets.shape[1], HINGES)))


def _regression(inputs: np.ndarray, outputs: np.ndarray) -> np.ndarray:
    penalty = _PENALTY * np.eye(inputs.shape[1])
    return np.linalg.solve(inputs.T @ inputs + penalty, inputs.T @ outputs)


def _held_out_errors(inputs: np.ndarray, outputs: np.ndarray) -> np.ndarray:
    """Those of each quarter of the rows, under a regression on the rest."""
    quarters, errors = np.arange(len(inputs)) * 4 // len(inputs), outputs.copy()
    for held in (quarters == quarter for quarter in range(4)):
        errors[held] -= inputs[held] @ _regression(inputs[~held], outputs[~held])
    return errors
