"""A slip in one row's stratum must not count an area and a transect twice."""

import pandas as pd
import pytest

import jaxcr


def survey(strata, transects):
    columns = {"stratum": strata, "area": 50, "transect": transects, "effort": 3}
    return pd.DataFrame(columns | {"distance": [4.5, 26.1, 50.6, 12.4]})


@pytest.mark.parametrize("stray", ["nroth", "north\tmore", "<b>north</b>"])
def test_a_stratum_that_only_repeats_a_transect_is_refused(stray):
    table = survey([stray, "north", "north", "north"], [1, 1, 2, 2])
    with pytest.raises(jaxcr.DataError, match=r"may be one stratum.*tags='exact'"):
        jaxcr.read_distances(table)
    assert jaxcr.read_distances(table, tags="exact").effort == 9


def test_strata_may_number_their_transects_alike():
    assert jaxcr.read_distances(survey([*"aabb"], [1, 2, 1, 2])).effort == 12
