"""The study that `jaxcr demo` simulates and fits."""

from jaxcr.api.simulation import simulate
from jaxcr.data.histories.container import Histories
from jaxcr.models.closed.model import Closed

_TRUTH = {"N": 300, "p_Intercept": -4.0, "p_mass": 0.07, "mass_mean": 40.0, "mass_sd": 10.0}
INTRODUCTION = f"A simulated population of {_TRUTH['N']}; heavy animals are easier to catch."
NEXT_STEP = 'With your own data: jaxcr fit histories.csv --p "~ mass"'


def study(seed: int) -> tuple[Closed, Histories]:
    model = Closed(p="~ mass")
    return model, simulate(model, _TRUTH, occasions=5, seed=seed)
