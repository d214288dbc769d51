"""Open populations: against JAGS and NUTS, by the number of animals, and with a random walk."""

import time

import numpy as np

from bench import measure, speed
from bench.cases import DATA

_FILES = {"dipper": ("dipper.inp", {"groups": 2}), "geese": ("geese-500.csv", {})}
_JAGS_STEPS = {"dipper": 200_000, "geese": 30_000}
_TEXTBOOK_STEPS = 20_000


def contest(case: str) -> None:
    histories = measure.isolated(_histories, case)
    found = {
        "JAGS": measure.isolated(_jags, histories, _JAGS_STEPS[case]),
        "NUTS": measure.isolated(_nuts, histories),
        "jaxcr default": measure.isolated(_jaxcr, case, "auto"),
        "jaxcr Gibbs": measure.isolated(_jaxcr, case, "gibbs"),
    }
    if case == "dipper":  # On the geese it would take minutes to reach an ESS of 200.
        found["textbook JAGS"] = measure.isolated(_textbook, histories)
    speed.compare(case, found, "phi")


def animals() -> None:
    rows = [measure.isolated(_by_animals, releases) for releases in (100, 1000, 10_000)]
    measure.show("Multistate, by size", ["Animals", "Distinct histories", "s"], rows)


def weights() -> None:
    """Survival that depends on a weight, which changes and is seen only at capture."""
    found = {name: measure.isolated(_with_a_walk, name) for name in ("marginal", "mcwm")}
    speed.compare("a random walk in survival", found, "phi_x")


def _read(case: str):
    import jaxcr

    file, options = _FILES[case]
    return jaxcr.read_histories(DATA / "open" / file, **options)


def _histories(case: str) -> np.ndarray:
    data = _read(case)
    return np.repeat(data.histories, data.counts, axis=0).astype(int)


def _names(histories: np.ndarray) -> list[str]:
    return ["phi", "p", "psi"][: 2 + (histories.max() > 1)]


def _jags(histories: np.ndarray, steps: int) -> measure.Speed:
    from bench.peers import jags_marginal

    return measure.speed(*jags_marginal.run_survival(histories, steps))


def _textbook(histories: np.ndarray) -> measure.Speed:
    from bench.peers import jags

    return measure.speed(*jags.run_survival(histories, _TEXTBOOK_STEPS))


def _nuts(histories: np.ndarray) -> measure.Speed:
    from bench.peers import nuts, nuts_survival

    run = nuts_survival.sampler(histories, 50_000 // nuts.CHAINS)
    return measure.median_speed(lambda seed: measure.side_by_side(run(seed), _names(histories)))


def _jaxcr(case: str, method: str) -> measure.Speed:
    import jaxcr

    data = _read(case)
    uniform = {
        "phi": "Beta(1, 1)",
        "p": "Beta(1, 1)",
        "psi": "Dirichlet([1, 1, 1])",
    }  # As the peers
    model = jaxcr.Multistate(priors=uniform) if data.histories.max() > 1 else jaxcr.CJS()
    return measure.fit_speed(model, data, method, _names(data.histories))


def _by_animals(releases: int) -> list[str]:
    import pandas as pd

    import jaxcr

    model, truth = jaxcr.Multistate(), {"phi": 0.7, "p": 0.5, "psi": [[0.7, 0.3], [0.2, 0.8]]}
    each = jaxcr.simulate(model, truth, occasions=6, releases=releases, seed=0).histories
    histories, counts = np.unique(each, axis=0, return_counts=True)
    table = pd.DataFrame(histories).add_prefix("y").assign(freq=counts)
    data = jaxcr.read_histories(table)
    for seed in 0, 1:
        start = time.perf_counter()
        jaxcr.fit(model, data, seed=seed, progress=False)
    return [f"{len(each):,}", f"{len(histories):,}", f"{time.perf_counter() - start:.2f}"]


def _with_a_walk(method: str) -> measure.Speed:
    import jaxcr

    model = jaxcr.CJS("~ x")
    truth = {"phi_Intercept": 1, "phi_x": 0.6, "p": 0.6, "x_mean": 0, "x_sd": 1, "x_step_sd": 0.4}
    data = jaxcr.simulate(model, truth, occasions=6, releases=30, seed=0)
    return measure.fit_speed(model, data, method, ["phi_x", *truth])
