import numpy as np
import pytest
import xarray as xr
from arviz_stats.base import array_stats
from scipy.signal import lfilter

from jaxcr.inference import convergence
from jaxcr.results import diagnostics


def chains(correlation):
    return lfilter([1], [1, -correlation], np.random.default_rng(0).normal(size=(4, 4001)))


@pytest.mark.parametrize(
    "values",
    [
        chains(0.0),
        chains(0.8),
        chains(0.995),
        chains(-0.3),
        np.round(chains(0.5)),
        np.exp(chains(0.5)) + 1e9,
        chains(0.5) + np.arange(4)[:, None],
        chains(0.5) * np.arange(1, 5)[:, None],
    ],
)
def test_figures_are_arviz_s(values):
    ess, r_hat, ess_tail = convergence.mixing(values)
    wanted_tail = array_stats.ess(values, method="tail", prob=(0.05, 0.95))
    assert ess_tail == pytest.approx(wanted_tail, rel=0.02)
    assert ess == pytest.approx(array_stats.ess(values, method="bulk"), rel=0.02)
    assert r_hat == pytest.approx(array_stats.rhat(values, method="rank"), abs=1e-4)
    table = diagnostics.estimates(xr.Dataset({"x": (("chain", "draw"), values)}))
    assert table["x"]["mcse"] == pytest.approx(array_stats.mcse(values), rel=0.02)


def test_a_chain_that_sticks_in_one_tail_is_caught_though_its_centre_mixes():
    values = chains(0.0)
    for chain in range(4):
        for start in range(100 * chain, 4000, 2000):
            values[chain, start : start + 70] = 3 + values[chain, start]
    draws = xr.Dataset({"x": (("chain", "draw"), values)})
    rows = diagnostics.convergence(draws, convergence.check({"x": values}))
    assert rows["x"]["ess"] > 400
    (warning,) = diagnostics.convergence_warnings(rows)
    assert f"tail ESS is {rows['x']['ess_tail']:.0f} for x" in warning


def test_a_constant_gives_no_nan_and_chains_stuck_apart_are_caught():
    stuck = np.arange(4.0)[:, None].repeat(500, axis=1)
    draws = xr.Dataset(
        {"same": (("chain", "draw"), 0 * stuck), "apart": (("chain", "draw"), stuck)}
    )
    rows = diagnostics.convergence(draws, convergence.check({k: draws[k].values for k in draws}))
    for row in *rows.values(), *diagnostics.estimates(draws).values():
        assert not np.isnan(list(row.values())).any()
    assert not diagnostics.convergence_warnings({"same": rows["same"]})
    assert len(diagnostics.convergence_warnings(rows)) == 2
