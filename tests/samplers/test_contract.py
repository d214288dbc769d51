"""What every kernel promises, for every model that it suits."""

import gc
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcr
from tests import spatial_oracles, studies

_RICH = jaxcr.Closed("~ time + b + group + mass + sex", heterogeneity=True)
_RICH_TRUTH = {
    "N_group": {"a": 60, "b": 40},
    **{"p_Intercept": -0.5, "p_time": 0, "p_b": 0.3, "p_group": 0.2, "p_mass": 0.5, "p_sex": 0.3},
    **{"p_sd": 0.5, "mass_mean": 0, "mass_sd": 1, "sex_prob": {"f": 0.5, "m": 0.5}},
}
_WALK = jaxcr.Closed("~ mass")
_WALK_TRUTH = {"N": 60, "p_Intercept": 0, "p_mass": 0.5, "mass_mean": 0, "mass_sd": 1}

STUDIES = {
    "covariate": lambda: (studies.MEAN_ONLY, studies.mean_only_study()[0]),
    "rich": lambda: (_RICH, jaxcr.simulate(_RICH, _RICH_TRUTH, occasions=5, seed=0)),
    "walk": lambda: (
        _WALK,
        jaxcr.simulate(_WALK, _WALK_TRUTH | {"mass_step_sd": 0.3}, occasions=4, seed=0),
    ),
}
# Each of these shares its use of the model with another method, so one study is enough for it.
_VARIANTS = "nuts", "mcwm-blocks", "mcmh", "rjmcmc-uniform"
CASES = [
    pytest.param(
        study,
        method,
        id=f"{study}-{name}",
        marks=[pytest.mark.slow] * (study != "covariate" or name not in ("marginal", "mcwm")),
    )
    for study in STUDIES
    for name, method in studies.POPULATION_METHODS.items()
    if study == "covariate" or name not in _VARIANTS
]

_PLAIN = jaxcr.simulate(jaxcr.Closed(), {"N": 80, "p": 0.25}, occasions=3, seed=0)
STUDIES |= {
    "Mt": lambda: (jaxcr.Closed("~ time", priors={"p": "Beta(1, 1)"}), _PLAIN),
    "Mt by default": lambda: (jaxcr.Closed("~ time"), _PLAIN),
    "logits": lambda: (jaxcr.Closed("~ 0 + time", priors={"p_time": "Normal(-1, 1)"}), _PLAIN),
    "samples": lambda: (jaxcr.Hypergeometric(), _PLAIN),
}
CASES += [
    ("Mt", "exact"),
    ("samples", "exact"),
    pytest.param("Mt by default", "gibbs", marks=pytest.mark.slow),
]
CASES += [pytest.param("logits", "gibbs", marks=pytest.mark.slow)]

_SCR = jaxcr.SCR(buffer=2.5)
_GRID = {"detectors": spatial_oracles.detectors(), "detector": "multi", "occasions": 3}
_LINES = jaxcr.Distance("HR", "~ x", truncation=3)
_LINES_TRUTH = {"N": 200, "sigma_Intercept": 0, "sigma_x": 0.3, "z": 3, "x_mean": 0, "x_sd": 1}
STUDIES |= {
    "spatial": lambda: (
        _SCR,
        jaxcr.simulate(_SCR, {"N": 60, "baseline": 0.5, "sigma": 0.6}, seed=0, **_GRID),
    ),
    "distance": lambda: (
        _LINES,
        jaxcr.simulate(_LINES, _LINES_TRUTH, effort=900, transects=4, seed=0),
    ),
}
CASES += [
    pytest.param(study, method, marks=pytest.mark.slow)
    for study in ("spatial", "distance")
    for method in ("marginal", "hmc", "mcwm", "gimh", "augmentation", "rjmcmc")
]

_OPEN = jaxcr.JollySeber(), {"N": 150, "phi": 0.8, "p": 0.5, "entry": [0.5, 0.25, 0.25]}
_FRAIL = jaxcr.CJS(heterogeneity="p"), {"phi": 0.8, "p": 0.5, "p_sd": 0.5}
_STATES = jaxcr.Multistate(), {"phi": 0.8, "p": 0.5, "psi": [[0.7, 0.3], [0.4, 0.6]]}
STUDIES |= {
    "entries": lambda: (_OPEN[0], jaxcr.simulate(*_OPEN, occasions=3, seed=0)),
    "frailty": lambda: (_FRAIL[0], jaxcr.simulate(*_FRAIL, occasions=4, releases=50, seed=0)),
    "states": lambda: (_STATES[0], jaxcr.simulate(*_STATES, occasions=4, releases=50, seed=0)),
}
CASES += [
    pytest.param(study, method, marks=pytest.mark.slow)
    for study, methods in {
        "entries": ("marginal", "gibbs", "gimh", "rjmcmc"),
        "frailty": ("marginal", "mcwm"),
        "states": ("marginal", "hmc", "gibbs"),
    }.items()
    for method in methods
]

_GHOSTS = jaxcr.MtAlpha(validation=(8, 9)), {"N": 60, "p": 0.4, "alpha": 0.9}
_BANDS = jaxcr.BandReadError(validation=(8, 9)), {"phi": 0.8, "p": 0.5, "alpha": 0.9}
STUDIES |= {
    "ghosts": lambda: (_GHOSTS[0], jaxcr.simulate(*_GHOSTS, occasions=4, seed=0)),
    "bands": lambda: (_BANDS[0], jaxcr.simulate(*_BANDS, occasions=4, releases=15, seed=0)),
}
CASES += [
    pytest.param(study, method, marks=pytest.mark.slow)
    for study, methods in {
        "ghosts": ("exact", "marginal", "markov-basis"),
        "bands": ("gibbs", "markov-basis"),
    }.items()
    for method in methods
]


@pytest.mark.parametrize(("study", "method"), CASES)
@pytest.mark.long
def test_kernel(study, method):
    model, data = STUDIES[study]()
    kernel = jaxcr.kernel(model, data, method)
    steps, count = (5, 8) if study in ("rich", "walk", "spatial", "distance") else (60, 64)

    def chain(key):
        keys = jax.random.split(key, 1 + steps)
        state, _ = jax.lax.scan(
            lambda s, k: (kernel.step(k, s), None), kernel.init(keys[0]), keys[1:]
        )
        return kernel.read(state)

    keys, chains = jax.random.split(jax.random.key(0), count), jax.jit(jax.vmap(chain))
    gc.freeze()  # The check searches the whole heap, many times over.
    with jax.checking_leaks():
        traced = chains.trace(keys)
    program = traced.lower().compile()
    first, again, reversed_ = program(keys), program(keys), program(keys[::-1])
    for name, values in first.items():
        assert values.dtype == jnp.float32, "it must run in the caller's precision"
        assert np.isfinite(values).all()
        np.testing.assert_array_equal(values, again[name])
    main = "N" if "N" in first else "phi"
    np.testing.assert_allclose(first[main], reversed_[main][::-1], 1e-5, err_msg="chains interact")
    assert len(np.unique(first[main])) > 3
    if main == "N" and study != "ghosts":
        assert first["N"].min() >= int(re.search(r": (\d+) ", str(data))[1]), "those seen"
    if study == "covariate":
        mean, sd = studies.mean_only_study()[1]["N"]
        assert abs(first["N"].mean() - mean) < 4.5 * sd / np.sqrt(len(keys))

    assert "callback" not in traced.lower(lowering_platforms=("cuda",)).as_text()
    with jax.enable_x64(True):
        assert jax.eval_shape(chains, keys)[main].dtype == jnp.float64
        assert jax.export.export(chains, platforms=["cuda"])(keys).platforms == ("cuda",)
