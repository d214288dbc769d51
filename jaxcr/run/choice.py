"""From what the user calls a method to the method."""

from jaxcr.contracts import Offers
from jaxcr.errors import ModelError, listed, suggest
from jaxcr.run.chains import Schedule
from jaxcr.run.imputation import RJMCMC, Augmentation
from jaxcr.run.marginal import NUTS, Batched
from jaxcr.run.mcwm import MCWM
from jaxcr.run.method import Method, Setup

# "auto" takes the first that suits.
METHODS: dict[str, type[Method]] = {
    method._name: method for method in (Batched, NUTS, MCWM, Augmentation, RJMCMC)
}


def set_up(method: str | Method, offers: Offers, schedule: Schedule) -> Setup:
    suitable = [name for name, kind in METHODS.items() if getattr(offers, kind._contract)]
    if not isinstance(method, Method):
        if not isinstance(method, str) or method not in ("auto", *METHODS):
            hint = suggest(method, ["auto", *suitable])
            raise ModelError(f"There is no method {method!r}. {hint}")
        method = METHODS[suitable[0] if method == "auto" else method]()
    if method._name not in suitable:
        raise ModelError(
            f"The method {method._name!r} does not suit this model. These do: {listed(suitable)}."
        )
    return method._setup(getattr(offers, method._contract), schedule)
