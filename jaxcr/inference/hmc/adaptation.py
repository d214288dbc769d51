"""Tune a Hamiltonian sampler on the host, between short runs of all its chains together.

The rules are in `samplers/self_tuning.py`. Here they also serve several modes, and ridges.
"""

from collections.abc import Generator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
from scipy.linalg import solve_triangular

from jaxcr.contracts.marginal import Marginal
from jaxcr.inference.chains import Schedule, Starts, Trace, flat
from jaxcr.inference.hmc.coordinates import Coordinates, Slopes
from jaxcr.inference.hmc.ridge_transform import Probe, along_the_ridges
from jaxcr.inference.method import Setup
from jaxcr.inference.modes.partition import Basins
from jaxcr.samplers.bend import Bend
from jaxcr.samplers.diagonal import Diagonal
from jaxcr.samplers.self_tuning import (
    FIRST_WINDOW,
    LAST_WINDOW,
    QUARTER_TURN,
    SelfTuning,
    learnt_length,
    learnt_scale,
    learnt_step,
)

if TYPE_CHECKING:
    from jaxcr.samplers.hamiltonian import Hamiltonian

_CRAMPED = 0.35  # Of a normal's step. Under it, straightening a ridge may repay the search for one.
_SETTLED = 0.12  # How far the metric may still be from the draws' own, in the log of an sd.


@dataclass(frozen=True)
class Tuned:
    """All that a Hamiltonian sampler is built from, and where its chains are."""

    kind: "type[Hamiltonian]"
    target: Marginal
    basins: Basins
    metrics: tuple[Coordinates, ...]  # For each mode. Only a lone one is bent.
    starts: Starts
    target_acceptance: float
    step_size: float
    probe: Probe
    diagonal: Diagonal | None  # If given, the basins and the metrics are of the other parameters.
    path_length: float = QUARTER_TURN

    @classmethod
    def at_first(
        cls,
        kind: "type[Hamiltonian]",
        target: Marginal,
        basins: Basins,
        starts: Starts,
        target_acceptance: float,
        diagonal: Diagonal | None,
    ) -> "Tuned":
        metrics = tuple(map(Coordinates.of_normal, basins.centres, basins.covariances))
        pace = target_acceptance, _normal_step(target)
        return cls(kind, target, basins, metrics, starts, *pace, Probe(target), diagonal)

    def sampler(self, warmup: int = 0) -> "Hamiltonian":
        """Each chain goes on tuning its step size for `warmup` paths."""
        from jaxcr.samplers.hamiltonian import Pace  # Importing BlackJAX starts the backend.

        centres, factors, bends = zip(*self.metrics, strict=True)
        covariances = np.array([metric.covariance for metric in self.metrics])
        shapes = self.basins._replace(centres=np.array(centres), covariances=covariances).shapes
        shapes = replace(shapes, factors=np.array(factors), inverses=np.linalg.inv(factors))
        pace = self.step_size, self.path_length, self.target_acceptance, warmup
        return self.kind(
            self.target,
            shapes,
            bends[0],
            Pace(*(np.asarray(x, float) for x in pace)),
            self.diagonal,
        )

    def self_tuning(self) -> SelfTuning:
        return SelfTuning(self.sampler(), self.probe.to_cells @ self.metrics[0].factor)

    @property
    def is_cramped(self) -> bool:
        return self.step_size < _CRAMPED * _normal_step(self.target)

    def window(self, paths: int) -> Setup:
        return Setup("warm-up", self.sampler(paths), self.starts, 0, paths, is_tuning=True)

    def with_step_size_from(self, trace: Trace) -> "Tuned":
        """Pooled over the chains, which go on from where they are."""
        half = trace.positions.shape[1] // 2
        steps, accepted = (trace.stats[k][:, half:] for k in ("step_size", "acceptance"))
        step_size = learnt_step(np.log(steps).mean(axis=1), accepted.mean(), self.target_acceptance)
        return replace(self.from_the_ends_of(trace), step_size=float(step_size))

    def from_the_ends_of(self, trace: Trace) -> "Tuned":
        return replace(self, starts=Starts(trace.positions[:, -1], trace.rest[:, -1, :0]))

    def slopes(self, trace: Trace) -> list[Slopes]:
        """For each mode, the positions that this sampler drew there, with their gradients."""
        modes, points, gradients = (
            flat(trace.stats[name][:, 1:]) for name in ("_mode", "_point", "_gradient")
        )
        size = len(self.metrics[0].centre)
        return [
            Slopes(*(x[modes == mode, :size] for x in (points, gradients))).as_positions(metric)
            for mode, metric in enumerate(self.metrics)
        ]

    def with_diagonal_from(self, trace: Trace) -> "Tuned":
        if self.diagonal is None:
            return self
        slopes = (flat(trace.stats[name][:, 1:]) for name in ("_point", "_gradient"))
        return replace(self, diagonal=self.diagonal.learnt(*slopes))

    def with_metrics_from(
        self, samples: list[Slopes], has_failed: bool = False
    ) -> tuple["Tuned", bool]:
        """Also whether the last ones were as good.

        Args:
            has_failed: Whether paths under those diverged, or did not mix.
        """
        metrics, lengths, changes = list(self.metrics), [QUARTER_TURN], [0.0]
        is_needed = has_failed or self.is_cramped or self.probe.profiles is not None
        probe = self.probe if is_needed and len(metrics) == 1 and self.diagonal is None else None
        dense = slice(None) if self.diagonal is None else np.asarray(self.diagonal.others)
        for mode, sample in enumerate(samples):
            if len(sample.points) < FIRST_WINDOW:
                continue
            earlier = metrics[mode]
            metric = metrics[mode] = learn(earlier, sample, probe)
            axes = self.probe.to_cells[dense][:, dense] @ metric.factor
            covariance = np.cov(sample.in_coordinates(metric).points.T, ddof=0)
            lengths.append(float(learnt_length(np.atleast_2d(covariance), axes)))
            before, after = (
                _misfit(sample.in_coordinates(coordinates)) for coordinates in (earlier, metric)
            )
            changes.append(np.log(before / after) / 2)
        is_settled = max(changes) < _SETTLED
        return replace(self, metrics=tuple(metrics), path_length=max(lengths)), is_settled


def _normal_step(target: Marginal) -> float:
    """As it is for a normal posterior (Beskos et al. 2013)."""
    return 0.8 * target.space.size**-0.25


def warm_up(tuned: Tuned, paths: int, schedule: Schedule) -> Generator[Setup, Trace, Tuned]:
    """Learn the metric in windows that double, and then the step size.

    If the user has not set the warm-up's length, it ends as soon as the metric has settled.
    """
    length, left, earlier = FIRST_WINDOW, paths - LAST_WINDOW, None
    while left >= length:
        length = length if left >= 3 * length else left
        trace = yield tuned.window(length)
        samples = tuned.slopes(trace)
        pooled = samples if earlier is None else list(map(Slopes.joined, earlier, samples))
        tuned = tuned.with_step_size_from(trace).with_diagonal_from(trace)
        tuned, is_settled = tuned.with_metrics_from(pooled)
        if length > FIRST_WINDOW:  # The first begins far from the posterior.
            earlier = pooled
            if is_settled and schedule.warmup is None:
                break
        length, left = 2 * length, left - length
    last = min(paths, LAST_WINDOW)
    return tuned.with_step_size_from((yield tuned.window(last))) if last > 2 else tuned


def _misfit(sample: Slopes) -> float:
    """The mean variance of the coordinates and the gradients: 1 for a standard normal."""
    return float(np.mean([part.var(axis=0) for part in sample])) + 1e-300


def learn(earlier: Coordinates, sample: Slopes, probe: Probe | None) -> Coordinates:
    """From a sample of positions. With a probe, ridges are straightened too."""
    metric = Coordinates.of_normal(sample.points.mean(axis=0), earlier.covariance)
    if probe is not None and len(metric.centre) > 1:
        metric = along_the_ridges(metric, sample, probe)
    points, gradients = sample.in_coordinates(metric)
    mean = points.mean(axis=0)
    scale = learnt_scale(*(x.T @ x for x in (points - mean, gradients - gradients.mean(axis=0))))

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
