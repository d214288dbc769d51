"""Save a fit of each family, and a study, in today's formats: `python -m tests.saved.make`.

Run it once for each new format version. The files of a released version are never made again.
"""

import json
import shutil
import warnings
from pathlib import Path

import jaxcr
from jaxcr.results.storage import FORMAT_VERSION
from tests import spatial_oracles

_RATES, _MARKED = {"phi": 0.7, "p": 0.5}, {"occasions": 4, "releases": 15}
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
    (jaxcr.Distance("HR", truncation=3), {"N": 100, "sigma": 1, "z": 3}, {"effort": 900}),
    (jaxcr.CJS("~ time", intervals=[1, 2, 1]), _RATES, _MARKED),
    (jaxcr.Multistate(forbidden=[(2, 1)]), _RATES | {"psi": [[0.6, 0.4], [0, 1]]}, _MARKED),
    (jaxcr.JollySeber(entry=None), _RATES | {"N": 80}, {"occasions": 4}),
    (jaxcr.MtAlpha(validation=(18, 20)), {"N": 50, "p": 0.5, "alpha": 0.9}, {"occasions": 4}),
    (jaxcr.BandReadError(fixed={"alpha": 0.9}), _RATES, _MARKED),
]
SPEC = {
    "replicates": 4,
    "occasions": [3],
    "models": {"M0": {}},
    "truths": {"a": {"N": 60, "p": 0.4}},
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
    folder = Path(__file__).parent / f"format{FORMAT_VERSION}"
    folder.mkdir()
    warnings.simplefilter("ignore", jaxcr.FitWarning)  # The chains are short, to be small.
    found = {}
    for model, truth, design in STUDIES:
        data, name = jaxcr.simulate(model, truth, seed=0, **design), type(model).__name__
        fit = jaxcr.fit(model, data, chains=2, draws=20, seed=1)
        fit.save(folder / f"{name}.nc")
        found[name] = facts(fit)
    bias = jaxcr.run_study(SPEC, folder / "study").table["bias"].fillna(0).tolist()
    shutil.rmtree(folder / "study" / "figures")
    for table in (folder / "study").glob("*.csv"):
        table.unlink()
    (folder / "facts.json").write_text(json.dumps({"fits": found, "bias": bias}, indent=1) + "\n")


if __name__ == "__main__":
    main()
