"""What can be shown of an accelerator without one."""

import re

import jax
import pytest

import jaxcr
from jaxcr.run import device, hardware
from tests import oracles, studies


@pytest.fixture
def accelerator(monkeypatch):
    monkeypatch.setattr(hardware, "on_cpu", lambda: False)


@pytest.mark.usefixtures("accelerator")
def test_its_many_chains_share_the_draws_and_find_the_same_posterior():
    data, exact = studies.mean_only_study()
    fit = jaxcr.fit(studies.MEAN_ONLY, data, seed=1)
    assert dict(fit.draws.sizes) == {"chain": 32, "draw": 3125}
    oracles.assert_matches(fit.draws, exact)


@pytest.mark.parametrize(
    ("method", "straight"),
    [
        ("marginal", True),
        *(
            pytest.param(method, method not in ("hmc", "nuts", "gimh"), marks=pytest.mark.slow)
            for method in ("mcwm", "mcmh", "augmentation", "rjmcmc", "hmc", "nuts", "gimh")
        ),
    ],
)
@pytest.mark.filterwarnings("ignore::jaxcr.FitWarning")
def test_the_programs_of_a_fit(method, straight, monkeypatch):
    """A straight one has no loop of unknown length, at each turn of which a GPU waits."""
    calls, call = {}, device.Program.__call__

    def noting(program, *arrays):
        calls[program.code] = program.subject, arrays
        return call(program, *arrays)

    monkeypatch.setattr(device.Program, "__call__", noting)
    jaxcr.fit(studies.MEAN_ONLY, studies.mean_only_study()[0], method=method, draws=4, seed=0)
    products, loops = [], 0
    for code, arguments in calls.items():
        with jax.enable_x64(True):
            traced = jax.jit(code.apply).trace(*arguments)
            text = traced.lower(lowering_platforms=("cuda",)).as_text()
        assert "callback" not in text
        products += re.findall(r"dot_general.*", text)
        loops += str(traced.jaxpr).count("while[")
    assert (loops == 0) == straight
    assert products
    assert all("HIGHEST" in product for product in products)
