"""Two integrated models against JAGS's results in Schaub and Kéry (2022), chapters 5 and 12."""

import numpy as np
import pytest
from scipy.special import expit

from bench import joint_fits

pytestmark = pytest.mark.long


def assert_near(draws, mean, sd=None):
    """The book's priors are not ours, and its figures have Monte Carlo error and three digits."""
    assert abs(np.mean(draws) - mean) < 0.2 * np.std(draws)
    assert sd is None or np.std(draws) == pytest.approx(sd, rel=0.15)


def test_the_woodchat_shrikes(shared):
    draws = joint_fits.shrikes(shared / "joint").draws
    for name, means in {"phi": [0.298, 0.539], "young": [2.67, 3.67]}.items():
        for place, mean in enumerate(means):
            assert_near(draws[name].values[..., place], mean)
    assert_near(draws["rings_p"].values, 0.608)
    assert_near(draws["counts_sd"].values, 17.0)
    assert 0.2 < draws["counts_first_shares"].values[..., 0].std() < 0.3  # Nearly its prior's


def test_the_peregrines(shared):
    draws = joint_fits.peregrines(shared / "joint").draws
    assert_near(expit(draws["S_I(age == 0)"].values), 0.595, 0.049)
    assert_near(expit(draws["S_I(age == 1)"].values), 0.780, 0.016)
    assert_near(np.exp(draws["young_Intercept"].values), 1.424, 0.048)
    assert_near(draws["rings_r_Time"].values, -0.019, 0.011)
