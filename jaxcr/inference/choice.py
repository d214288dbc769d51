"""From what the user calls a method to a sampler that is ready to run."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from jaxcr.contracts import Offers, offered
from jaxcr.errors import ModelError, listed, suggest
from jaxcr.inference import policy
from jaxcr.inference.augmentation import RJMCMC, Augmentation
from jaxcr.inference.auto import Batched
from jaxcr.inference.chains import Schedule
from jaxcr.inference.conjugate import Exact, GibbsMethod
from jaxcr.inference.device import Calls
from jaxcr.inference.first_pass import first_pass, suits
from jaxcr.inference.hmc.method import HMC, NUTS
from jaxcr.inference.markov_basis import MarkovBasis
from jaxcr.inference.mcwm import MCMH, MCWM
from jaxcr.inference.method import Method, Setup, Unsuitable, tune
from jaxcr.inference.pilot import is_large
from jaxcr.inference.pseudo_marginal import GIMH

# "auto" takes the first that suits, and is meant for such a model.
METHODS: dict[str, type[Method]] = {
    method._name: method
    for method in (
        Exact,
        HMC,
        Batched,
        NUTS,
        MCWM,
        Augmentation,
        RJMCMC,
        GIMH,
        MCMH,
        GibbsMethod,
        MarkovBasis,
    )
}


def set_up(method: str | Method, offers: Offers, schedule: Schedule) -> Calls[Setup]:
    methods = suited(method, offers)
    if schedule.is_stacked and methods[0]._contract in ("marginal", "population", "counted"):
        target, runs = offered(offers.marginal), isinstance(methods[0], Batched)
        is_traced = target.work <= policy.MOST_TO_TRACE
        if suits(target) and not is_large(target):
            schedule = replace(schedule, first_pass=(yield from first_pass(target, schedule, runs)))
        elif is_traced and isinstance(methods[0], HMC) and target.space.size <= policy.MANY_LEVELS:
            from jaxcr.inference.modes.stacked import stacked_search

            schedule = replace(schedule, search=(yield from stacked_search(target)))
    return (yield from tune(_first_that_suits(methods, offers, schedule), schedule))


def _first_that_suits(methods: list[Method], offers: Offers, schedule: Schedule) -> Setup:
    *firsts, last = methods
    for first in firsts:
        with suppress(Unsuitable):
            return first._setup(offers, schedule)
    return last._setup(offers, schedule)


def suited(method: str | Method, offers: Offers) -> list[Method]:
    """The methods to try, in order."""
    suitable = [name for name, kind in METHODS.items() if getattr(offers, kind._contract)]
    if checked_method(method, suitable) == "auto":
        return [METHODS[name]() for name in suitable if METHODS[name]._is_for(offers)]
    chosen = METHODS[method]() if isinstance(method, str) else method
    if chosen._name not in suitable:
        advice = f" {offers.for_exact}" if isinstance(chosen, Exact) and offers.for_exact else ""
        raise ModelError(
            f"The method {chosen._name!r} does not suit this model with these priors. "
            f"These do: {listed(suitable)}.{advice}"
        )
    return [chosen]


def is_general(method: str | Method) -> bool:
    """Whether it needs only a posterior density, and so takes any distribution of covariates."""
    if checked_method(method) == "auto":
        return True
    return (METHODS[method] if isinstance(method, str) else method)._contract == "marginal"


def write_method(method: str | Method) -> dict[str, Any]:
    """As plain data, for `read_method`."""
    if isinstance(method, str):
        return {"name": method}
    return {"name": method._name} | {k: np.asarray(x).tolist() for k, x in vars(method).items()}


def read_method(written: Mapping[str, Any]) -> str | Method:
    settings = {key: value for key, value in written.items() if key != "name"}
    return METHODS[written["name"]](**settings) if settings else written["name"]


def checked_method(method: object, offered: Iterable[str] = METHODS) -> str | Method:
    if isinstance(method, Method) or (isinstance(method, str) and method in ("auto", *METHODS)):
        return method
    raise ModelError(f"There is no method {method!r}. {suggest(method, ['auto', *offered])}")
