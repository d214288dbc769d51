"""A joint model's replicates of its data, and its likelihood record by record: its parts'."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxcr.contracts.assessment import Assessment, ChiSquare, Itemised, Tally
from jaxcr.errors import listed
from jaxcr.models.joint.density import ByRecord
from jaxcr.models.joint.joined import Joined
from jaxcr.parameters.arrays import Values


def assess(joined: Joined) -> Assessment:
    each = joined.assessments
    checked = {k: (x.replicate, x.tallies) for k, x in each.items() if x.replicate and x.tallies}
    meanings = {
        joined.parts[key].naming(name): x
        for key, own in each.items()
        for name, x in own.meanings.items()
    }

    def replicate(draw: Values, rng: np.random.Generator) -> dict[str, Any]:
        return {key: made(joined.as_drawn(key, draw), rng) for key, (made, _) in checked.items()}

    def tallies(study: Mapping[str, Any]) -> dict[str, Tally]:
        return {
            f"{name} ({key})": _of_part(key, tally)
            for key, (_, tallied) in checked.items()
            for name, tally in tallied(study[key]).items()
        }

    return Assessment(
        subject=" and ".join(_subject(joined, key) for key in sorted(each)),
        records=tuple(record for key in sorted(each) for record in each[key].records),
        meanings=meanings,
        itemised=itemised(joined),
        replicate=replicate if checked else None,
        tallies=tallies,
        advice={name: text for own in each.values() for name, text in own.advice.items()},
    )


def itemised(joined: Joined) -> Itemised | None:
    """A record is an animal's, a brood's, or a count given the earlier ones."""
    each = {key: own.itemised for key, own in joined.assessments.items() if own.itemised}
    if len(each) < len(joined.parts) or joined.in_conflict:
        return None
    held: list[str] = []
    log_jacobians = []
    for key, own in each.items():
        part, described = joined.parts[key], joined.assessments[key].described
        log_jacobians.append(sum((x.log_jacobians for x in described), np.zeros(len(own.animals))))
        others = {x.name for x in part.target.space.free} - {x.name for x in own.target.space.free}
        held += [part.naming(name) for name in (*own.held, *others)]
    target = ByRecord(
        space=joined.target.space,
        rate_map=joined.rate_map,
        parts=tuple(joined.part(key, own.target) for key, own in each.items()),
        rows=tuple(np.array([own.record_index, own.groups]) for own in each.values()),
        log_jacobians=np.concatenate(log_jacobians),
        functions=tuple(own.log_records for own in each.values()),
    )

    def sources(draws: Values) -> Values:
        found = joined.pool.layout.sources(joined.rate_map, joined.pooled[0].fixed, draws)
        for key, own in each.items():
            found |= joined.parts[key].naming.joint(own.sources(joined.as_drawn(key, draws)))
        return found

    animals = pd.concat([own.animals for own in each.values()], ignore_index=True)
    index = np.arange(len(animals))
    return Itemised(target, animals, index, 0 * index, sources, ByRecord.log_records, tuple(held))


def _subject(joined: Joined, key: str) -> str:
    """Two joint models are compared only if each part explains the same, under like priors on N."""
    own, priors = joined.assessments[key], joined.bounds[key].priors
    described = (f"a {kind} {name}" for part in own.described for name, kind in part.kinds.items())
    improper = (f"{prior} on {name}" for name, prior in priors.items() if prior in ("1/N", "flat"))
    return f"{key} ({listed([own.subject, *described, *improper])})"


def _of_part(key: str, tally: Tally) -> Tally:
    if (own := tally.tests) is None:
        return tally

    def tests(counts: np.ndarray) -> dict[str, ChiSquare]:
        each = own(counts).items()
        return {f"{k} ({key})": x._replace(title=x.title and f"{x.title} ({key})") for k, x in each}

    return tally._replace(tests=tests)
