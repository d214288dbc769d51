"""Find the crests of a posterior's curved ridges, from draws and their gradients.

The ridges lie within the directions in which the posterior is widest. Given the place along those,
a step of Newton's method from a draw leads nearly to the crest. A short warm-up seldom reaches a
ridge's ends, where paths would later diverge, so the crest is then followed outwards by climbing.
It turns where a cell nears its boundary, so distances are those between the cells' logits.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxcr.contracts.marginal import Marginal
from jaxcr.inference.density import Gradient
from jaxcr.inference.hmc.coordinates import Coordinates, Slopes
from jaxcr.inference.modes.lbfgs import climb
from jaxcr.samplers.bend import HINGES, Bend

_DIMENSIONS = 1, 2, 3, 4, 6, 8  # Those that are tried, for all the ridges together.
_FOR_MORE = 1.3  # How many times as much more dimensions must gain.
_WORTH_BENDING = 0.3  # The share of a direction's variance that the crest must foretell.
_WORTH_FOLLOWING = 2.0  # The narrowing from which longer steps repay the search for a crest.
_REACH = 1.8  # Of the hinges' corners, in each parameter's sd along the ridges.
_ROUNDING = 0.8  # Of a corner, in the same sd.
_PENALTIES = 1e-1, 1e-3, 1e-5  # Those that are tried, on the square of each coefficient.
_PROFILED = 16  # Cells, each of which is pushed
_PUSH, _PUSHES = 0.7, 8  # by so much on the logit scale, at most so often.
_STRETCHES = 1.5, 2.2, 3.2, 4.5
_PROBES = 24  # At each stretch.
_STEEPEST = 1e100  # Beyond this slope a climb has left the posterior, and its square may overflow.
_DEEPEST = 14  # How far below the top, in log density, a crest still matters.


class Probe:
    """What is needed of a posterior to follow its ridges."""

    def __init__(self, target: Marginal) -> None:
        self.target, self.to_cells = target, target.space.to_cells()
        self.profiles: Slopes | None = None  # They are costly, and serve all later metrics too.

    @cached_property
    def at(self) -> Gradient:
        return Gradient(self.target)


class Crest(NamedTuple):
    coordinates: Coordinates
    along: int
    narrowing: float  # The log of the factor by which it cuts the variance across it.


def along_the_ridges(metric: Coordinates, sample: Slopes, probe: Probe) -> Coordinates:
    """The same metric, with a crest that is fitted to the sample, if that foretells new draws."""
    if probe.profiles is None:
        if _best_crest(metric, sample, probe.to_cells)[1].narrowing < _WORTH_FOLLOWING:
            return metric
        probe.profiles = _profiles(metric, sample, probe)
    sample = _dealt(sample, probe.profiles)
    straight, best = _best_crest(metric, sample, probe.to_cells)
    if not best.along:
        return metric

    known, top = sample, -np.inf
    for stretch in _STRETCHES:
        farther, heights = _climbed(best, straight, sample, stretch, probe)
        top = max(top, heights.max())
        matters = heights > top - _DEEPEST
        if not matters.any():
            break
        known = _dealt(known, Slopes(*(part[matters] for part in farther)))
        trial = _fitted(straight, known, best.along, probe.to_cells)
        best = trial if trial.narrowing else best
    return best.coordinates


def _best_crest(
    metric: Coordinates, sample: Slopes, to_cells: np.ndarray
) -> tuple[Coordinates, Crest]:
    """Also the metric, turned so that its first axes are the sample's widest."""
    offsets = (sample.points - sample.points.mean(axis=0)) @ to_cells.T
    widest_first = np.linalg.eigh(offsets.T @ offsets)[1][:, ::-1].T @ to_cells
    turned = np.linalg.cholesky(widest_first @ metric.covariance @ widest_first.T)
    straight = metric._replace(factor=np.linalg.solve(widest_first, turned))
    best = Crest(straight, 0, 0.0)
    for along in (count for count in _DIMENSIONS if count <= metric.bend.along):
        trial = _fitted(straight, sample, along, to_cells)
        best = trial if trial.narrowing > _FOR_MORE * best.narrowing else best
    return straight, best


def _profiles(metric: Coordinates, sample: Slopes, probe: Probe) -> Slopes:
    """Push each of the widest cells both ways, with all else at its best. That turns corners."""
    sds, found = (sample.points @ probe.to_cells.T).std(axis=0), []
    for cell in probe.to_cells[np.argsort(-sds)[:_PROFILED]]:
        turn = np.linalg.qr((cell @ metric.factor)[:, None], mode="complete")[0]
        push, others = metric.factor @ turn[:, 0], metric.factor @ turn[:, 1:]
        for sign in -1, 1:
            position, step, top = metric.centre, sign * _PUSH * push / (cell @ push), -np.inf
            for _ in range(_PUSHES):
                reached, height = climb(probe.at, position + step, others, least_gain=0.1)
                if height < (top := max(top, height)) - _DEEPEST / 2:
                    break
                position, step = reached, reached - position
                found.append((position, probe.at(position)[1]))
    return Slopes(*map(np.array, zip(*found, strict=True)))


def _fitted(straight: Coordinates, sample: Slopes, along: int, to_cells: np.ndarray) -> Crest:
    """By regression on hinges in the first coordinates."""
    points, gradients = sample.in_coordinates(straight)
    along_ridges, across = points[:, :along], gradients[:, along:]
    hinges = _hinges(along_ridges, points @ (to_cells @ straight.factor).T)

    crests = points[:, along:] + across
    linear = np.hstack([np.ones((len(along_ridges), 1)), along_ridges, across])
    curved = np.hstack([linear, hinges.hinges(points, np)])
    plain_errors = _held_out_errors(linear, crests, _PENALTIES[0])
    trials = {penalty: _held_out_errors(curved, crests, penalty) for penalty in _PENALTIES}
    penalty, errors = min(trials.items(), key=lambda trial: np.sum(trial[1] ** 2))
    gains, directions = np.linalg.eigh(plain_errors.T @ plain_errors - errors.T @ errors)
    shares = gains / (np.sum((plain_errors @ directions) ** 2, axis=0) + len(along_ridges) / 4)
    is_bent = shares > _WORTH_BENDING
    bent = directions[:, is_bent]

    coefficients = _regression(curved, crests @ bent, penalty) @ bent.T
    shear, shifts = np.eye(points.shape[1]), np.zeros_like(hinges.shifts)
    shear[along:, :along], shifts[along:] = coefficients[1 : 1 + along].T, coefficients[-HINGES:].T
    normals = np.pad(hinges.normals, ((0, 0), (0, straight.bend.along - along)))
    centre = straight.centre + straight.factor[:, along:] @ coefficients[0]
    bend = Bend(normals, hinges.offsets, shifts)
    narrowing = -np.log1p(-shares[is_bent]).sum()
    return Crest(Coordinates(centre, straight.factor @ shear, bend), along, narrowing)


def _climbed(
    crest: Crest, straight: Coordinates, sample: Slopes, stretch: float, probe: Probe
) -> tuple[Slopes, np.ndarray]:
    """Points on the crest, so many times as far out as some draws; and the log density there."""
    points, along = sample.in_coordinates(crest.coordinates).points, crest.along
    middle = points.mean(axis=0)
    starts = np.tile(middle, (_PROBES, 1))
    rows = np.linspace(0, len(points) - 1, _PROBES).astype(int)
    rows = np.argsort(points[:, 0])[rows]
    starts[:, :along] += stretch * (points[rows] - middle)[:, :along]
    axes, found = straight.factor[:, along:], []
    for position in Slopes(starts, starts).as_positions(crest.coordinates).points:
        found.append(_uphill(position, axes, probe))
    positions, gradients, heights = map(np.array, zip(*found, strict=True))
    return Slopes(positions, gradients), heights


def _uphill(
    position: np.ndarray, axes: np.ndarray, probe: Probe
) -> tuple[np.ndarray, np.ndarray, float]:
    """A few secant steps along these axes; -inf unless they end near the top."""
    (height, gradient), length = probe.at(position), 0.5
    for _ in range(5):
        slope = gradient @ axes
        if not (abs(slope) < _STEEPEST).all():
            break
        if slope @ slope < 1:
            return position, gradient, height
        position = position + length * axes @ slope
        height, gradient = probe.at(position)
        with np.errstate(all="ignore"):
            length = np.clip(
                length * (slope @ slope) / (slope @ (slope - gradient @ axes)), 0.02, 4
            )
    return position, gradient, -np.inf


def _dealt(first: Slopes, second: Slopes) -> Slopes:
    """The second's rows go evenly among the first's, so that no one quarter holds all the ends."""
    index = np.sort(np.arange(len(second.points)) * len(first.points) // len(second.points))
    order = np.argsort(np.arange(len(index)) % 4, kind="stable")
    pairs = zip(first, second, strict=True)
    return Slopes(*(np.insert(old, index, new[order], axis=0) for old, new in pairs))


def _hinges(along_ridges: np.ndarray, offsets: np.ndarray) -> Bend:
    """A ridge turns where a parameter nears its boundary, so each that moves far gets some."""
    trends = np.linalg.lstsq(along_ridges - along_ridges.mean(axis=0), offsets)[0]
    sds = (along_ridges @ trends).std(axis=0) + 1e-300
    chosen = np.resize(np.argsort(-sds)[: 2 * along_ridges.shape[1]], HINGES)
    normals = (trends / sds).T[chosen]
    knots = np.linspace(-_REACH, _REACH, HINGES) - normals @ along_ridges.mean(axis=0)
    return Bend(normals / _ROUNDING, knots / _ROUNDING, np.zeros((offsets.shape[1], HINGES)))


def _regression(inputs: np.ndarray, outputs: np.ndarray, penalty: float) -> np.ndarray:
    squares = inputs.T @ inputs + penalty * np.eye(inputs.shape[1])
    return np.linalg.solve(squares, inputs.T @ outputs)


def _held_out_errors(inputs: np.ndarray, outputs: np.ndarray, penalty: float) -> np.ndarray:
    """Those of each quarter of the rows, under a regression on the rest."""
    quarters, errors = np.arange(len(inputs)) * 4 // len(inputs), outputs.copy()
    for held in (quarters == quarter for quarter in range(4)):
        errors[held] -= inputs[held] @ _regression(inputs[~held], outputs[~held], penalty)
    return errors
