"""Save a fit of each family, and a study, in today's formats: `python -m tests.saved.make`.

Run it once for each new format version. The files of a released version are never made again.
"""

import json
import shutil
import sys
import warnings
from pathlib import Path

import jaxcr
from jaxcr.results.storage import FORMAT_VERSION
from tests import spatial_oracles, studies

_RATES, _MARKED = {"phi": 0.7, "p": 0.5}, {"occasions": 4, "releases": 15}
_BROODS = {"occasions": 4, "broods": 10}
_ARRAY = {"detectors": spatial_oracles.detectors(), "detector": "proximity", "unit": "km"}
_ANIMALS = {"mass_mean": 40, "mass_sd": 10, "sex_prob": {"f": 0.5, "m": 0.5}}
STUDIES = [
    (
        jaxcr.Closed("~ mass + sex", priors={"p_mass": "Normal(0, 0.1)"}),
        {"N_group": {"east": 40, "west": 30}, "p_Intercept": -2, "p_mass": 0.04, "p_sex": 0.3}
        | _ANIMALS,
        {"occasions": 4},
    ),
    (jaxcr.Hypergeometric(), {"N": 60}, {"occasions": 2, "samples": [30, 30]}),
    (
        jaxcr.SCR(habitat=spatial_oracles.BOX),
        {"N": 60, "baseline": 0.4, "sigma": 0.6},
        _ARRAY | {"occasions": 4},
    ),
    (
        jaxcr.OpenSCR(baseline="~ rain", habitat=spatial_oracles.BOX),
        {
            "N": 70,
            "phi": 0.7,
            "f": 0.3,
            "baseline_Intercept": -1,
            "baseline_rain": 0.2,
            "sigma": 0.6,
        },
        _ARRAY | {"occasions": 3, "surveys": 3, "occasion_covariates": {"rain": [0, 1.5, 0.5]}},
    ),
    (
        jaxcr.Distance("HR", "~ sex", truncation=(0.2, 3)),
        {"D": 2e4, "transect_cv": 0.5, "sigma": [1, 1.5], "z": 3, "sex_prob": {"f": 0.5, "m": 0.5}},
        {"strata": {name: {"transects": 3, "effort": 450, "area": 2} for name in "ab"}},
    ),
    (jaxcr.CJS("~ time", intervals=[1, 2, 1]), _RATES, _MARKED),
    (jaxcr.Multistate(forbidden=[(2, 1)]), _RATES | {"psi": [[0.6, 0.4], [0, 1]]}, _MARKED),
    (jaxcr.JollySeber(entry=None), _RATES | {"N": 80}, {"occasions": 4}),
    (jaxcr.Pradel(), _RATES | {"N": 120, "f": 0.4}, {"occasions": 4}),
    (
        jaxcr.RobustDesign(p="~ b", stay_away=None),
        {"phi": 0.8, "p": [0.4, 0.6], "leave": 0.2},
        {"secondary": [3, 2, 3], "releases": 25},
    ),
    (studies.TAG_LOSS, _RATES | {"loss": 0.2}, {"occasions": 4, "releases": 30}),
    (jaxcr.KnownFate("~ time"), {"S": 0.8}, _MARKED),
    (
        jaxcr.NestSurvival(nesting_days=12),
        {"S": 0.93},
        {"occasions": 20, "releases": 3, "visits": 3},
    ),
    (jaxcr.DeadRecovery(), {"S": 0.6, "r": 0.3}, {"occasions": 4, "releases": 100}),
    (jaxcr.LiveDead(), {"S": 0.7, "p": 0.5, "r": 0.4, "F": 0.8}, {"occasions": 4, "releases": 50}),
    (
        jaxcr.Barker(fixed={"F_return": 0.2}),
        {"S": 0.7, "p": 0.5, "r": 0.3, "R": 0.4, "R_dead": 0.2, "F": 0.8},
        {"occasions": 4, "releases": 60},
    ),
    (
        jaxcr.Occupancy(),
        {"occupancy": 0.6, "p": 0.5, "colonisation": 0.2, "extinction": 0.3},
        {"secondary": [3, 2, 3], "sites": 80},
    ),
    (jaxcr.MtAlpha(validation=(18, 20)), {"N": 50, "p": 0.5, "alpha": 0.9}, {"occasions": 4}),
    (jaxcr.BandReadError(fixed={"alpha": 0.9}), _RATES, _MARKED),
    (jaxcr.Productivity("~ Time"), {"young_Intercept": 1, "young_Time": 0.1}, _BROODS),
    (
        jaxcr.Counts(["adult"], [[0.7]], [["f"]], parameters={"f": "~ 1"}),
        {"f": 0.3, "first_size": 60, "sd": 0.1},
        {"occasions": 6},
    ),
    (
        jaxcr.Joint(
            {
                "rings": jaxcr.CJS(),
                "broods": jaxcr.Productivity(),
                "counts": jaxcr.Counts(["adult"], [["phi"]], [["young / 8"]], error="poisson"),
            }
        ),
        {"phi": 0.7, "rings_p": 0.5, "young": 2.5, "counts_first_size": 60},
        {"occasions": 4, "rings": {"releases": 15}, "broods": {"broods": 10}},
    ),
]
SPEC = {
    "replicates": 4,
    "occasions": [3],
    "models": {"M0": {}},
    "truths": {"a": {"N": 60, "p": 0.4}},
}

# Models whose defaults differ between formats. `python -m tests.saved.make defaults` saves them.
_WALK = {"phi_Intercept": 4, "phi_w": 0.5, "p": 0.6, "w_mean": 0, "w_sd": 1, "w_step_sd": 0.1}
_SLOPES = {"sigma_Intercept": 0, "sigma_mass": 0.01, "sigma_sex": 0.3}
DEFAULTS = {
    "ages": (
        jaxcr.CJS("~ Age", "~ Age", intervals=[2, 3, 2]),
        {"phi_Intercept": 2, "phi_Age": -0.2, "p_Intercept": 0, "p_Age": 0.1},
        _MARKED,
    ),
    "walk": (jaxcr.CJS("~ w", intervals=30), _WALK, {"occasions": 3, "releases": 8}),
    "entries": (
        jaxcr.JollySeber(p="~ mass + sex", entry="~ 1", intervals=30),
        {"N": 80, "phi": 0.99, "p_Intercept": -2, "p_mass": 0.04, "p_sex": 0.3}
        | {"entry_Intercept": -4}
        | _ANIMALS,
        {"occasions": 4},
    ),
    "distances": (
        jaxcr.Distance(sigma="~ mass + sex", truncation=3),
        {"N": 100} | _SLOPES | _ANIMALS,
        {},
    ),
}
DEFAULTS_SPEC = {
    "replicates": 4,
    "designs": {"monthly": _MARKED},
    "models": {"days": {"family": "cjs", "intervals": 30}},
    "truths": {"a": {"phi": 0.99, "p": 0.5}},
}


def facts(fit):
    """What a later version must still find in the file."""
    return {
        "model": repr(fit.model),
        "method": fit.method,
        "seed": fit.seed,
        "priors": dict(fit.priors),
        "headline": fit.data._headline,
        "means": fit.summary()["mean"].to_dict(),
    }


def main():
    """A family that is new to the present format is added to it. No file is made again."""
    folder = Path(__file__).parent / f"format{FORMAT_VERSION}"
    folder.mkdir(exist_ok=True)
    record = folder / "facts.json"
    known = json.loads(record.read_text()) if record.exists() else {"fits": {}}
    warnings.simplefilter("ignore", jaxcr.FitWarning)  # The chains are short, to be small.
    for model, truth, design in STUDIES:
        name = type(model).__name__
        if name not in known["fits"]:
            data = jaxcr.simulate(model, truth, seed=0, **design)
            fit = jaxcr.fit(model, data, chains=2, draws=20, seed=1)
            fit.save(folder / f"{name}.nc")
            known["fits"][name] = facts(fit)
    known["bias"] = known.get("bias") or _study(folder)
    record.write_text(json.dumps(known, indent=1) + "\n")


def _study(folder):
    bias = jaxcr.run_study(SPEC, folder / "study").table["bias"].fillna(0).tolist()
    shutil.rmtree(folder / "study" / "figures")
    for table in (folder / "study").glob("*.csv"):
        table.unlink()
    return bias


def defaults():
    """With each fit's likelihood at its own draws, and half of a study."""
    folder = Path(__file__).parent / f"defaults{FORMAT_VERSION}"
    folder.mkdir()
    warnings.simplefilter("ignore", jaxcr.FitWarning)
    found = {}
    for name, (model, truth, design) in DEFAULTS.items():
        data = jaxcr.simulate(model, truth, seed=0, **design)
        fit = jaxcr.fit(model, data, chains=2, draws=20, seed=1)
        fit.save(folder / f"{name}.nc")
        found[name] = facts(fit) | {"log_likelihood": float(fit.log_likelihood().sum())}
    jaxcr.run_study(DEFAULTS_SPEC, folder / "study", shard=(1, 2))
    bias = jaxcr.run_study(DEFAULTS_SPEC).table["bias"].fillna(0).tolist()
    (folder / "facts.json").write_text(json.dumps({"fits": found, "bias": bias}, indent=1) + "\n")


if __name__ == "__main__":
    defaults() if sys.argv[1:] == ["defaults"] else main()
