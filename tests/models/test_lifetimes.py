"""What is derived from survival, against sums that are written out for each draw."""

import numpy as np
import pytest
from scipy import integrate

import jaxcr
from tests import cjs_studies

pytestmark = [pytest.mark.long, pytest.mark.filterwarnings("ignore::jaxcr.FitWarning")]
RNG = np.random.default_rng(0)
DATA = jaxcr.read_histories(cjs_studies.frame(cjs_studies.recaptures(RNG, 0.7, 0.6, 60)))


def fitted(model, data=DATA):
    fit = jaxcr.fit(model, data, seed=1, draws=100)
    return fit, fit._pooled


def test_by_time_with_uneven_intervals():
    gaps = np.array([1, 2, 1, 0.5, 1])
    fit, draws = fitted(jaxcr.CJS("~ time", intervals=gaps.tolist()))
    mean = np.prod(draws["phi"] ** gaps, axis=1) ** (1 / gaps.sum())
    wanted = mean, draws["phi"][:, 1] ** 2 * draws["phi"][:, 2], -1 / np.log(mean)
    np.testing.assert_allclose(fit.derived(span=(2, 4))["mean"], np.mean(wanted, axis=1))
    with pytest.raises(jaxcr.ModelError, match="an earlier and a later"):
        fit.derived(span=(4, 2))


@pytest.mark.parametrize("model", [jaxcr.CJS("~ age", age_classes=2), jaxcr.CJS("~ transient")])
def test_an_animal_is_followed_through_its_ages(model):
    fit, draws = fitted(model)
    young, old = draws["phi"].T[:: 1 if model.age_classes else -1]
    lived = integrate.quad_vec(lambda t: young ** min(t, 1) * old ** max(t - 1, 0), 0, 200)[0]
    found = fit.derived().loc[["span_survival", "life_expectancy"], "mean"]
    np.testing.assert_allclose(found, [np.mean(young * old**4), lived.mean()], rtol=1e-6)


def test_the_stay_in_a_state_ends_by_death_or_by_a_move():
    data = jaxcr.read_histories(cjs_studies.frame(cjs_studies.moves(RNG, 0.7, 0.7, 40)))
    fit, draws = fitted(jaxcr.Multistate(), data)
    wanted = -1 / np.log(draws["phi"][:, 1] * draws["psi"][:, 1, 1])
    assert fit.derived().loc["length_of_stay[2]", "mean"] == pytest.approx(wanted.mean())


def test_the_stay_at_a_stopover_is_the_animal_days_over_the_animals():
    fit, draws = fitted(jaxcr.JollySeber(intervals=2))
    wanted = np.trapezoid(draws["N_t"], dx=2) / draws["N"]
    assert fit.derived().loc["length_of_stay", "mean"] == pytest.approx(wanted.mean())
