"""Simulated data sets."""

from collections.abc import Mapping
from typing import Any

from jaxcr.api.arguments import checked_model, checked_seed, stream
from jaxcr.contracts.model import Model, Truth
from jaxcr.errors import ModelError, whole_number


def simulate(
    model: Model,
    truth: Truth,
    *,
    replicates: int | None = None,
    seed: int | None = None,
    **design: Any,
) -> Any:
    """Simulate a data set from the model, or a list of `replicates` of them.

    Args:
        model: As for `fit`.
        replicates: How many data sets. By default there is one, and no list.
        truth: A value for N and for each parameter that the model does not fix, named as in a
            fit's draws. `N_group` and `<covariate>_prob` are dicts by label. `D` may stand for N.
            In `SCR`, so may `D_expected`: N then varies between data sets, as a Poisson count.
        seed: A replicate depends only on this and on its place in the list.
        design: `occasions`, their number. For `Closed` also `occasion_covariates`, as in
            `read_histories`; for `Hypergeometric` also `samples`, the size of each; for `SCR` also
            `detectors`, `detector` and `unit`, as in `read_spatial`. `Distance` takes only `effort`
            and the units of `read_distances`, and `transects`, `area` and `strata`, under which a
            true `D` is the mean about which transects vary. Models of survival need
            `releases`, the animals newly marked on each occasion, and take `groups`. One with `psi`
            takes `states`; `NestSurvival` the days between `visits`; and `RobustDesign` needs
            `secondary` in place of `occasions`. `Occupancy` needs `sites`, and takes `secondary`.

    Returns:
        Data such as the model's reader returns, or a list of them.

    Example:
        >>> jaxcr.simulate(jaxcr.CJS(), {"phi": 0.7, "p": 0.5}, occasions=5, releases=30)
    """
    if not isinstance(truth, Mapping):
        raise ModelError(f"The truth is a dict such as {{'N': 100, 'p': 0.3}}, not {truth!r}.")
    count = 1 if replicates is None else whole_number("replicates", replicates, 1)
    simulator, seed = checked_model(model)._simulator(truth, design), checked_seed(seed)
    sets = [simulator(stream(seed, index)) for index in range(count)]
    return sets[0] if replicates is None else sets
