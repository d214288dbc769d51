"""Overdispersion: data that vary c times as much as the model allows hold 1 / c of the information.

So the log likelihood is divided by c, as in a quasi-likelihood (Wedderburn 1974). What is drawn
given the parameters, such as N, has that part of its variance multiplied by c too.
"""

from collections.abc import Callable

import numpy as np

from jaxcr.contracts.marginal import Marginal
from jaxcr.contracts.model import Bound
from jaxcr.contracts.population import finite_or_impossible
from jaxcr.contracts.wrapped import Wrapped
from jaxcr.errors import ModelError
from jaxcr.parameters.abundance import COUNTS, LOG_P_SEEN
from jaxcr.parameters.arrays import Array, Values, pytree
from jaxcr.parameters.randomness import Random

_AGAIN = "_again "


@pytree
class Tempered(Wrapped):
    dispersion: Array

    @property
    def log_omitted(self) -> float:
        return self.target.log_omitted / float(self.dispersion)

    def evaluate(self, position: Array) -> tuple[Array, Array]:
        log_density, summary = self.target.evaluate(position)
        log_prior = self.space.constrain(position)[1]
        tempered = log_prior + (log_density - log_prior) / self.dispersion
        return finite_or_impossible(tempered), summary

    def complete(self, random: Random, summary: Array) -> Values:
        """Twice over, for `widened`."""
        return {
            prefix + name: x
            for prefix in ("", _AGAIN)
            for name, x in self.target.complete(random, summary).items()
            if name != LOG_P_SEEN
        }


def tempered(target: Marginal, dispersion: float) -> Marginal:
    return target if dispersion == 1 else Tempered(target, np.array(dispersion))


def check_dispersible(bound: Bound) -> None:
    if bound.offers.marginal is None:
        raise ModelError("dispersion= needs a likelihood in closed form, which this model lacks.")
    for name in bound.priors.keys() & {"N", "N_group"}:
        if not bound.priors[name].startswith(("1/N", "flat", "fixed")):
            raise ModelError(
                f"dispersion= would weaken the prior on {name} too, since {name} is summed out "
                "with it. Use the prior '1/N' or 'flat'."
            )


def widened(derive: Callable[[Values], Values], dispersion: float, sampled: Values) -> Values:
    """Two draws given the same parameters differ only by noise. So adding some of their difference
    to one of them widens it, and leaves its mean as it was.
    """
    own = {name: x for name, x in sampled.items() if not name.startswith(_AGAIN)}
    again = {name: sampled.get(_AGAIN + name, x) for name, x in own.items()}
    values, others, share = derive(own), derive(again), (np.sqrt(2 * dispersion - 1) - 1) / 2
    for name, x in values.items():
        if not np.array_equal(x, others[name]):
            most = 1 if name.endswith("_prob") else None
            wider = np.clip(x + share * (x - others[name]), x.min(axis=(0, 1)), most)
            values[name] = wider.round() if name in COUNTS else wider
    return values | ({"N": values["N_group"].sum(axis=-1)} if "N_group" in values else {})
