"""The posterior density of many models at a few points: `python -m tests.saved.densities`.

A saved chain goes on from its position, so a change of design must leave all this as it is.
Running this adds the models that the record lacks, and never changes the others.
"""

import json
from functools import partial
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import jaxcr
from jaxcr.contracts.integrated import Integrated
from tests import fate_oracles, open_oracles, spatial_oracles, studies
from tests.models import test_closed_likelihood as closed
from tests.models import test_distance, test_distance_surveys
from tests.models import test_open_likelihood as opened
from tests.models import test_spatial_likelihood as spatial

RECORDS = [Path(__file__).with_name(f"densities{since}.json") for since in ("", "_format5")]


def _closed(case, **settings):
    table = closed.TABLE.drop(columns=["w2", "w3"]) if "w1" in case.formula else closed.TABLE
    data = jaxcr.read_histories(
        table, groups=case.groups, occasion_covariates={"effort": closed.EFFORT}
    )
    settings = {"covariates": dict.fromkeys(case.logged, "lognormal")} | settings
    return jaxcr.Closed(case.formula, "p_sd" in case.fixed, **settings), data


def _open(model, options):
    return model, opened.study(3 if isinstance(model, jaxcr.Multistate) else 1, **options)[0]


def _walking(model):
    histories = np.array([[1, 0, 1], [1, 1, 0], [0, 1, 0], [1, 0, 0], [1, 1, 1], [0, 1, 1]])
    masses = np.where(histories, np.sin(np.arange(18)).reshape(6, 3), np.nan)
    columns = {f"x{t + 1}": masses[:, t] for t in range(3)}
    return model, jaxcr.read_histories(open_oracles.frame(histories, **columns))


def _plain(model):
    histories = np.repeat(open_oracles.every_history(4, 1), 2, axis=0)
    return model, jaxcr.read_histories(open_oracles.frame(histories))


def _written(model, texts, **reading):
    """With different numbers of each history, and a covariate of each kind."""
    rows = np.arange(len(texts))
    table = pd.DataFrame({"ch": ["".join(map(str, text)) for text in texts], "freq": 1 + rows % 4})
    table = table.assign(x=np.sin(rows).round(2), site=np.resize([*"abcab"], len(rows)))
    return model, jaxcr.read_histories(table, **{"layout": "live"} | reading)


def _nests(model):
    visits = [(k, k + 2 + k % 3, k + 5 + k % 3, k % 2, 1 + k % 4) for k in range(1, 13)]
    visits = [(a, b, c if failed else b, failed, age) for a, b, c, failed, age in visits]
    names = ["FirstFound", "LastPresent", "LastChecked", "Fate", "AgeFound"]
    return model, jaxcr.read_histories(pd.DataFrame(visits, columns=names))


def _open_spatial():
    captures, traps, _ = spatial_oracles.plain_study()
    captures = captures.assign(survey=1 + captures.index % 3)
    data = jaxcr.read_spatial(captures, traps, detector="proximity", unit="km", occasions=4)
    return jaxcr.OpenSCR(habitat=spatial_oracles.BOX, intervals=[1, 2]), data


def _spatial(name):
    detector, settings = spatial.CASES[name]
    surveys = [spatial.survey(detector, k) for k in range(1 + ("surveys" in name))]
    captures, traps, _ = zip(*surveys, strict=True)
    tables = map(pd.concat, (captures, traps))
    data = jaxcr.read_spatial(*tables, detector=detector, unit="km")
    return jaxcr.SCR(**{"habitat": spatial.BOX} | settings), data


def _distance(model, **reading):
    table = test_distance.sightings(slope=0.4)
    table = table.assign(side=np.resize(["left", "right", "left"], len(table)))
    return model, jaxcr.read_distances(table, **reading)


def _strata():
    table = test_distance_surveys.flat_file([9, 3, 0, 7], strata=[*"aabb"], areas=5)
    return jaxcr.Distance(), jaxcr.read_distances(table.assign(size=1 + table["distance"] // 5))


_MORE_OPEN = {
    "constant": (jaxcr.CJS(), {}),
    "by the month": (jaxcr.CJS("~ x", intervals=30), {}),
    "priors per unit": (jaxcr.CJS(intervals=30, priors={"phi": "Beta(50, 1)"}), {}),
    "ages in occasions": (jaxcr.CJS("~ Age", intervals=[1, 3, 2], age_in_occasions=True), {}),
    "fixed survival": (jaxcr.Multistate(fixed={"phi": 1}, psi="~ group"), {}),
    "entries by a rate": (jaxcr.JollySeber(entry="~ Time + sex", intervals=[2, 3, 2]), {}),
    "entries, empirical": (jaxcr.JollySeber("~ sex", "~ x", covariates={"x": "empirical"}), {}),
    "entries, a prior": (jaxcr.JollySeber(priors={"N_group": "Poisson(60)"}), {}),
}
_LIVE, _STATES = open_oracles.every_history(5, 1), open_oracles.every_history(3, 2)
_PAIRS = list(fate_oracles.pairs(3))
_RECOVERIES = [text for text in _PAIRS if text[::2].count("1") == 1]
_WATCHED = [text for text in _PAIRS if "01" not in (text[:2], text[2:4], text[4:])]
_DEATHS, _PERIODS = {"layout": "live-dead"}, {"secondary": [2, 1, 2]}
_TERMS = {
    "a random effect": {"p": "~ (1 | time)"},
    "a random slope": {"p": "~ x + (0 + x | site)"},
    "a smooth": {"p": "~ s(x)"},
    "a mixture": {"p": "~ mixture"},
    "single cells": {"p": "~ time", "fixed": {"p[2]": 0.4}, "priors": {"p[3]": "Beta(2, 3)"}},
}
_WRITTEN = {
    **{f"closed: {name}": (jaxcr.Closed(**own), _LIVE, {}) for name, own in _TERMS.items()},
    **{f"open: {name}": (jaxcr.CJS(**own), _LIVE, {}) for name, own in _TERMS.items()},
    "open: transients": (jaxcr.CJS("~ transient", "~ B"), _LIVE, {}),
    "open: a formula for moves": (jaxcr.Multistate(psi="~ x", intervals=[1, 3]), _STATES, {}),
    "open: untold states": (jaxcr.Multistate(unknown=3), open_oracles.every_history(3, 3), {}),
    "open: an unseen state": (jaxcr.Multistate("~ 1", "~ 1", unseen="9"), _STATES, {}),
    "recruitment": (jaxcr.Pradel(f="~ time", intervals=[2, 3, 2, 2]), _LIVE, {}),
    "robust": (jaxcr.RobustDesign(p="~ b", intervals=[1, 3]), _LIVE, _PERIODS),
    "robust: random": (jaxcr.RobustDesign(p="~ period", stay_away=None), _LIVE, _PERIODS),
    "robust: entry": (jaxcr.RobustDesign(p="~ site", leave=None, entry=True), _LIVE, _PERIODS),
    "robust: one period": (jaxcr.RobustDesign(p="~ time"), _LIVE, {"secondary": [5]}),
    "lost tags": (studies.TAG_LOSS, ["220", "210", "201", "200", "022", "021", "211"], {}),
    "known fates": (jaxcr.KnownFate("~ time"), _WATCHED, _DEATHS),
    "recoveries": (jaxcr.DeadRecovery("~ age", "~ time", age_classes=2), _RECOVERIES, _DEATHS),
    "live and dead": (jaxcr.LiveDead("~ x", intervals=[1, 2, 1]), _PAIRS, _DEATHS),
}
_LINES = partial(jaxcr.Distance, truncation=30)
STUDIES = {
    **{f"closed: {name}": partial(_closed, case) for name, case in closed.CASES.items()},
    "closed: empirical": partial(
        _closed, closed.CASES["a slope by group"], covariates={"x": "empirical"}
    ),
    "closed: priors": partial(
        _closed, closed.CASES["Mt"], priors={"p": "Beta(2, 3)", "N": "DiscreteUniform(10, 60)"}
    ),
    **{f"open: {k}": partial(_open, *case) for k, case in (opened.CASES | _MORE_OPEN).items()},
    "open: a walk": partial(_walking, jaxcr.CJS("~ x", "~ x", intervals=[1, 2])),
    "open: pooled releases": partial(_plain, jaxcr.CJS()),
    **{
        f"{k}: {name}": partial(_spatial, name)
        for k in ("spatial", "centres")
        for name in spatial.CASES
    },
    **{
        name: partial(_written, model, texts, **own)
        for name, (model, texts, own) in _WRITTEN.items()
    },
    "nests": partial(_nests, jaxcr.NestSurvival("~ Time + Age", nesting_days=9)),
    "open spatial": _open_spatial,
    "distance: empirical": partial(_distance, _LINES("HR", "~ x + side", transect="point")),
    "distance: normal": partial(_distance, _LINES(sigma="~ x * side", covariates={"x": "normal"})),
    "distance: bands": partial(_distance, _LINES("HR"), bands=[2, 5, 12, 30]),
    "distance: strata": _strata,
    "ghosts": partial(_plain, jaxcr.MtAlpha(validation=(8, 9))),
    "misreads": partial(_plain, jaxcr.BandReadError("~ time", validation=(8, 9))),
}


def evaluated(name, positions=None):
    """By default, at three points near the start of the search for the mode."""
    model, data = STUDIES[name]()
    with jax.enable_x64(True):
        bound = model._bind(data)
        target = bound.offers.marginal or bound.offers.latent
        if name.startswith("centres"):  # On nodes that no rule chooses.
            target = Integrated.build(bound.offers.population)
        if positions is None:
            start = np.asarray(jax.jit(target.space.start)())
            positions = (start + np.random.default_rng(0).normal(0, 0.3, (3, len(start)))).round(3)

        @jax.jit
        def at(target, position):
            if bound.offers.marginal:
                log_density, summary = target.evaluate(position)
            else:
                values, log_density = target.space.constrain(position)
                summary = target.captures.log_chances(values)[:, 1:]
            shown = {k: x for k, x in target.values(position).items() if k[0] != "_"}
            return {"log_density": log_density, "summary": summary, **shown}

        each = [at(target, np.array(position)) for position in positions]
    numbers = {key: [np.ravel(own[key]).tolist() for own in each] for key in each[0]}
    return {"priors": bound.priors, "positions": np.asarray(positions).tolist(), "numbers": numbers}


def recorded():
    records = (json.loads(file.read_text()) for file in RECORDS if file.exists())
    return {name: own for record in records for name, own in record.items()}


def main():
    """Add to the last record each study that is new, or whose default priors have changed."""
    known = recorded()
    record = json.loads(RECORDS[-1].read_text()) if RECORDS[-1].exists() else {}
    for name, study in STUDIES.items():
        model, data = study()
        with jax.enable_x64(True):
            if name not in known or model._bind(data).priors != known[name]["priors"]:
                record[name] = evaluated(name)
    lines = (f"{json.dumps(name)}: {json.dumps(own)}" for name, own in record.items())
    RECORDS[-1].write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    main()
