"""The part of the posterior that lies around each mode, and whether chains move between them."""

from typing import NamedTuple

import numpy as np

from jaxcr.errors import listed
from jaxcr.inference.modes.multistart import Search
from jaxcr.inference.proposal import weights
from jaxcr.samplers.proposal import MOST_FREEDOM, Proposal

_LEAST_PROPOSED = 0.1  # Shared equally between the modes, so that none goes unvisited.
_NOTABLE = 0.01  # The share of the posterior from which a mode must be weighed.
_LEAST_ARRIVALS = 30  # In a mode, for its share to be known to within about a fifth.


class Basins(NamedTuple):
    """A row for each mode. A position belongs to the basin under whose t it is likeliest."""

    search: Search
    shares: np.ndarray  # Of the posterior.
    centres: np.ndarray
    covariances: np.ndarray

    @classmethod
    def around(cls, search: Search) -> "Basins":
        """The normal approximations at the modes."""
        centres = np.array([mode.position for mode in search.modes])
        covariances = np.array([mode.covariance for mode in search.modes])
        return cls(search, search.shares, centres, covariances)

    @property
    def shapes(self) -> Proposal:
        """A t for each basin, with equal shares."""
        count = len(self.shares)
        freedom = np.full(count, MOST_FREEDOM)
        return Proposal.build(np.ones(count), freedom, self.centres, self.covariances)

    @property
    def first_proposal(self) -> Proposal:
        return self._joined(list(map(weights.single, self.centres, self.covariances)))

    def of(self, positions: np.ndarray) -> np.ndarray:
        """The basin of each position, which lies along the last axis."""
        if len(self.shares) == 1:
            return np.zeros(positions.shape[:-1], dtype=int)
        shapes = self.shapes
        distances = shapes.distances(positions.reshape(-1, shapes.size), np)
        return np.argmax(shapes.log_terms(distances, np), axis=0).reshape(positions.shape[:-1])

    def fitted(self, points: np.ndarray, point_weights: np.ndarray) -> "Basins":
        """With the shares and moments of a weighted sample. A basin with no points stays put."""
        shares, centres, covariances = 0 * self.shares, self.centres.copy(), self.covariances.copy()
        for basin, (share, within) in self._split(points, point_weights).items():
            shares[basin] = share
            centres[basin], covariances[basin] = weights.moments(points, within, covariances[basin])
        return Basins(self.search, shares, centres, covariances)

    def proposal(self, points: np.ndarray, point_weights: np.ndarray) -> Proposal:
        """A mixture that is fitted to a weighted sample, basin by basin."""
        if len(self.shares) == 1:
            return weights.fitted(points, point_weights, self.covariances[0])
        samples = self._split(points, point_weights)
        parts = [
            weights.mixture(points, samples[basin][1], covariance)
            if basin in samples
            else weights.single(self.centres[basin], covariance)
            for basin, covariance in enumerate(self.covariances)
        ]
        return self._joined(parts)

    def labels(self, positions: np.ndarray) -> np.ndarray | None:
        """As `of`, if several basins hold a notable share of these positions."""
        visited = self.of(positions)
        return (
            visited if np.sum(np.bincount(visited.ravel()) >= _NOTABLE * visited.size) > 1 else None
        )

    def review(self, positions: np.ndarray) -> tuple[tuple[str, ...], tuple[str, ...]]:
        """Details and warnings about the modes, from chains' positions as (chain, draw, size)."""
        count = len(self.shares)
        if count == 1:
            return (), self.search.warnings
        visited = self.of(positions)
        shares = np.bincount(visited.ravel(), minlength=count) / visited.size
        arrivals = np.bincount(visited[:, 1:][np.diff(visited) != 0], minlength=count)
        notable = np.maximum(shares, self.search.shares) >= _NOTABLE
        if notable.sum() == 1:
            return (), self.search.warnings
        if arrivals[notable].min() < _LEAST_ARRIVALS:
            return (), (*self.search.warnings, *unweighed(self.search, int(notable.sum())))
        held = listed(f"{share:.0%}" for share in shares[notable])
        return (f"{notable.sum()} modes, which hold {held} of the draws",), self.search.warnings

    def _split(
        self, points: np.ndarray, point_weights: np.ndarray
    ) -> dict[int, tuple[float, np.ndarray]]:
        """For each basin that has weight: its share, and the points' weights within it."""
        if len(self.shares) == 1:
            return {0: (1.0, point_weights)}
        basins = self.of(points)
        shares = np.bincount(basins, point_weights)
        return {
            basin: (share, (basins == basin) * point_weights / share)
            for basin, share in enumerate(shares)
            if share > 1e-100
        }

    def _joined(self, parts: list[Proposal]) -> Proposal:
        if len(parts) == 1:
            return parts[0]
        shares = (1 - _LEAST_PROPOSED) * self.shares + _LEAST_PROPOSED / len(parts)
        return Proposal.joined(shares, parts)


def unweighed(search: Search, count: int | None = None) -> tuple[str, ...]:
    """The warning for chains that cannot be seen to cross. By default, Laplace counts the modes."""
    count = count or int(np.sum(search.shares >= _NOTABLE))
    if count == 1:
        return ()
    return (
        f"The posterior has {count} modes, and the chains may cross between them too seldom to "
        "weigh them, so the estimates may belong to one alone. The methods 'marginal', 'hmc' "
        "and 'nuts' jump between modes; with those, ask for more draws, or give priors that rule "
        "one out.",
    )
