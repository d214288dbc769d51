"""Samples of sizes fixed in advance, each drawn at random from a closed population."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy.special import betaln

from jaxcr.contracts import Offers
from jaxcr.contracts.assessment import Assessment
from jaxcr.contracts.likelihood import Parameters, log_orders
from jaxcr.contracts.model import Bound, Model, Simulator, StudyDesign, Truth
from jaxcr.data.histories.container import Histories, simulated
from jaxcr.errors import DataError, ModelError, whole_number
from jaxcr.individuals import tallies
from jaxcr.individuals.assessment import records_of
from jaxcr.individuals.formula_warnings import NO_RECAPTURES
from jaxcr.individuals.reading_variables import check_histories
from jaxcr.individuals.truths import check_design
from jaxcr.models.closed.layout import sampled_by_group
from jaxcr.parameters.abundance import Abundance, build_abundance
from jaxcr.parameters.arrays import Array, Values, pytree
from jaxcr.parameters.prior_draws import draw_from_priors
from jaxcr.parameters.randomness import Random
from jaxcr.parameters.space import check_names

_ADVICE = "Try Closed, which lets animals differ; or N's prior may be at odds with the data."


@dataclass(frozen=True, repr=False)
class Hypergeometric(Model[Histories]):
    """N alone, given each sample's size. With two samples, the recaptures are hypergeometric.

    Args:
        priors: For "N": "1/N" (the default), "flat" or a discrete NumPyro distribution.
        fixed: It must be empty, since N is the only parameter.

    Example:
        >>> data = jaxcr.read_histories("voles.csv")
        >>> jaxcr.fit(jaxcr.Hypergeometric(), data, seed=1)
    """

    _title = "a closed-population model with samples of fixed size"
    _source = ("Darroch 1958", "Biometrika 45: 343-359")

    def _bind(self, data: Histories) -> Bound:
        check_histories(data)
        check_names("priors=", self.priors, ["N"])
        check_names("fixed=", self.fixed, [])
        if data.removed.any() or (
            "group" in data.covariates and data.covariates["group"].nunique() > 1
        ):
            raise DataError("Hypergeometric takes neither removals nor groups. Closed takes both.")
        sampled_by_group(data, np.zeros(len(data.counts), dtype=int))
        seen, sizes = data.counts.sum(), data.counts @ (data.histories > 0)
        abundance, words = build_abundance(np.array([float(seen)]), self.priors, {})
        # The likelihood falls as N to the power of minus the recaptures.
        needed = {"1/N": 1, "flat": 2}.get(words["N"], 0)
        recaptures = sizes.sum() - seen
        if recaptures < needed:
            raise ModelError(
                f"With {recaptures or 'no'} recapture{'s' * int(recaptures != 1)} and the prior "
                f"{words['N']} on N, there is no posterior. Bound N, as in DiscreteUniform(36, 50)."
            )
        samples = Samples(abundance, sizes.astype(float))
        return Bound(
            Offers(finite=samples),
            words,
            parameters=Parameters(target=Draws(seen, sizes)),
            warnings=() if recaptures else (NO_RECAPTURES,),
        )

    def _assess(self, data: Histories) -> Assessment:
        sizes = data.counts @ (data.histories > 0)
        return Assessment(
            subject="the histories, given the size of each sample",
            records=records_of(data),
            replicate=lambda values, rng: _simulate(values["N"], sizes, rng),
            tallies=tallies.frequencies,
            advice={"capture frequencies": _ADVICE},
        )

    def _simulator(self, truth: Truth, design: StudyDesign) -> Simulator:
        check_names("The truth", truth, ["N"])
        check_design(design, ["occasions", "samples"], [])
        total, samples = whole_number("The true N", truth.get("N"), 1), design["samples"]
        if np.shape(samples) != (design["occasions"],):
            raise ModelError(f"Give the size of each of the {design['occasions']} samples.")
        sizes = [whole_number("A sample's size", size, 0, total) for size in samples]
        return partial(_simulate, total, sizes)

    def _truths(self, design: StudyDesign, count: int, rng: np.random.Generator) -> list[dict]:
        drawn = draw_from_priors([], self.priors, self.fixed, count, rng, counted="N")
        return [{"N": total} for total in drawn["N"]]

    def _predict(
        self, data: Histories, draws: Mapping[str, np.ndarray], new: pd.DataFrame
    ) -> np.ndarray:
        raise ModelError("Hypergeometric has no capture probability to predict.")


@pytree
class Samples:
    abundance: Abundance
    sizes: Array

    def log_likelihood(self, totals: np.ndarray) -> np.ndarray:
        """Each sample is one of C(N, size), equally likely."""
        terms = (betaln(size + 1, totals - size + 1) + np.log1p(totals) for size in self.sizes)
        return sum(terms, np.zeros(len(totals)))

    def given(self, random: Random, totals: Array) -> Values:
        return {}


class Draws(NamedTuple):
    """The same samples as a `Likelihood`, which needs N."""

    seen: Array
    sizes: Array

    def log_likelihood(self, values: Values) -> Array:
        total = values["N"]
        enough = jnp.maximum(total, self.seen)
        return log_orders(total, self.seen) - log_orders(enough, self.sizes).sum()


def _simulate(total: int, sizes: list[int], rng: np.random.Generator) -> Histories:
    occasions = len(sizes)
    drawn = np.concatenate([rng.choice(total, size, replace=False) for size in sizes])
    animals, rows = np.unique(drawn, return_inverse=True)
    caught = np.zeros((len(animals), occasions), dtype=bool)
    caught[rows, np.repeat(np.arange(occasions), sizes)] = True
    return simulated(caught, {}, pd.DataFrame(index=pd.RangeIndex(occasions)))
