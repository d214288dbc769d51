"""No change of design may move a model's density, its parameters or their priors."""

import numpy as np
import pytest

from tests.saved.densities import STUDIES, evaluated, recorded

pytestmark = pytest.mark.long


@pytest.mark.parametrize("name", STUDIES)
def test_a_density_is_as_it_was_recorded(name):
    wanted = recorded()[name]
    found = evaluated(name, wanted["positions"])
    assert found["priors"] == wanted["priors"]
    assert set(found["numbers"]) == set(wanted["numbers"])
    # A spatial model's cells follow its posterior. Its record under "centres" holds its density.
    by_rule = ("log_density", "summary") if name.startswith("spatial") else ()
    for key, numbers in wanted["numbers"].items():
        if key in by_rule:
            continue
        gaps = np.subtract(found["numbers"][key], numbers)
        gaps -= gaps[0] if key == "log_density" else 0
        assert np.abs(gaps).max(initial=0) < 1e-9, key
