"""Short releases laid end to end, so that the forward algorithm spends few steps on nothing.

Where an event shows the state, it wipes out whatever was believed before. So one release can begin
in the same lane as soon as another has ended.
"""

from dataclasses import replace

import jax
import numpy as np
from jaxtyping import Int

from jaxcr.design.arrays import Array, row_bucket
from jaxcr.models.open.layout import OpenLayout
from jaxcr.models.open.releases import Lanes, Releases, Tallies

_LEAST_SAVING = 2.5  # Short of this factor, shapes that differ less between data sets are better.


def packed(layout: OpenLayout, releases: Releases) -> Releases:
    """Of animals with nothing latent. They are left as they are if that would save little."""
    if not (layout.chain.reveals and layout.may_shift):
        return releases
    tallies = releases.tallies
    is_counted = (tallies.seen.sum(axis=1) + tallies.missed) > 0
    starts = np.argmax(tallies.observed.sum(axis=1), axis=0)
    spans = (len(is_counted) - np.argmax(is_counted[::-1], axis=0) - starts) * is_counted.any(
        axis=0
    )
    width = min(8 * -(-spans.max() // 8), len(is_counted))
    if not width or _LEAST_SAVING * max(spans.sum(), 4 * width) > is_counted.size:
        return releases

    owners = np.repeat(np.arange(len(spans)), spans)
    into = np.arange(len(owners)) - np.repeat(np.cumsum(spans) - spans, spans)
    places = _first_places(spans, width)[owners] + into
    lanes = row_bucket(places.max() // width + 1, least=4, costly=16)

    def by_lane(values: np.ndarray) -> np.ndarray:
        """(steps, ..., lanes) from a value for each place that is used. The rest hold 0."""
        table = np.zeros((lanes * width, *values.shape[1:]), values.dtype)
        table[places] = values
        return np.moveaxis(table.reshape(lanes, width, *values.shape[1:]), 0, -1)

    def moved(array: Array) -> np.ndarray:
        in_full = np.broadcast_to(array, (len(is_counted), *array.shape[1:-1], len(spans)))
        return by_lane(np.moveaxis(in_full, -1, 1)[starts[owners] + into, owners])

    by_step = map(moved, (tallies.observed, tallies.seen, tallies.missed, tallies.sampled))
    return replace(
        releases,
        tallies=Tallies(*by_step, np.zeros(lanes)),  # type: ignore[call-arg]
        cells=jax.tree.map(moved, releases.cells),
        packing=Lanes(by_lane(owners), tallies.first_captures),
    )


def _first_places(spans: Int[np.ndarray, " releases"], width: int) -> Int[np.ndarray, " releases"]:
    """Counted along all the lanes. The longest go first, each into the first lane that has room."""
    used, places = np.zeros(2 * spans.sum() // width + 1, dtype=int), np.zeros_like(spans)
    for release in np.argsort(-spans, kind="stable")[: np.count_nonzero(spans)]:
        lane = np.argmax(used <= width - spans[release])
        places[release] = lane * width + used[lane]
        used[lane] += spans[release]
    return places
