"""From what the user calls a method to a sampler that is ready to run."""

from contextlib import suppress

from jaxcr.contracts import Offers
from jaxcr.errors import ModelError, listed, suggest
from jaxcr.run.chains import Schedule
from jaxcr.run.conjugate import Exact, Gibbs
from jaxcr.run.imputation import RJMCMC, Augmentation
from jaxcr.run.marginal import NUTS, Batched
from jaxcr.run.mcwm import MCMH, MCWM
from jaxcr.run.method import Method, Setup, Unsuitable
from jaxcr.run.pseudo_marginal import GIMH

# "auto" takes the first that suits.
METHODS: dict[str, type[Method]] = {
    method._name: method
    for method in (Exact, Batched, NUTS, MCWM, Augmentation, RJMCMC, GIMH, MCMH, Gibbs)
}


def set_up(method: str | Method, offers: Offers, schedule: Schedule) -> Setup:
    suitable = [name for name, kind in METHODS.items() if getattr(offers, kind._contract)]
    if method == "auto":
        for name in suitable[:-1]:
            with suppress(Unsuitable):
                return set_up(name, offers, schedule)
        return set_up(suitable[-1], offers, schedule)
    if not isinstance(method, Method):
        if not isinstance(method, str) or method not in METHODS:
            hint = suggest(method, ["auto", *suitable])
            raise ModelError(f"There is no method {method!r}. {hint}")
        method = METHODS[method]()
    if method._name not in suitable:
        raise ModelError(
            f"The method {method._name!r} does not suit this model with these priors. "
            f"These do: {listed(suitable)}."
        )
    return method._setup(getattr(offers, method._contract), schedule)
