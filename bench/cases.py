"""The benchmark's data sets, and the model that every program fits to each."""

import os
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

DATA = Path(os.environ.get("JAXCR_DATA", Path(__file__).parents[2] / "shared" / "data"))

_MEAN_ONLY = {
    "p": "~ x",
    "priors": {"x_mean": "Normal(0, 10)"},
    "fixed": {"p_Intercept": 0, "p_x": 1, "x_sd": 1},
}
_ALL_UNKNOWN = {
    "p": "~ x",
    "priors": {
        "p_Intercept": "StudentT(3)",
        "p_x": "StudentT(3)",
        "x_mean": "Normal(0, 10)",
        "x_sd": "StudentT(3)",
    },
}

_WALKS = {
    "p": "~ a + c",
    "priors": {
        **dict.fromkeys(["p_Intercept", "p_a", "p_c"], "StudentT(3)"),
        **dict.fromkeys(["a_mean", "c_mean", "a_drift", "c_drift"], "Normal(0, 1)"),
        **dict.fromkeys(["a_sd", "c_sd", "a_step_sd", "c_step_sd"], "HalfNormal(1)"),
    },
}
WALKS_TRUTH = {
    **{"N": 2000, "p_Intercept": -3.55, "p_a": 0.5, "p_c": -0.4},
    **{"a_mean": 0, "a_sd": 1, "a_step_sd": 0.3, "c_mean": 0, "c_sd": 1, "c_step_sd": 0.3},
}


class Case(NamedTuple):
    file: str | None  # None for the simulated study with two random walks.
    peer_model: str
    settings: dict  # For jaxcr.Closed.
    augmented: int  # JAGS's M: as small as leaves the posterior whole.
    jags_steps: int  # 0 where JAGS would need hours for a measurable ESS.
    has_nuts: bool = True

    def frame(self) -> pd.DataFrame:
        if self.file is None:
            import jaxcr

            data = jaxcr.simulate(jaxcr.Closed(**_WALKS), WALKS_TRUTH, occasions=8, seed=0)
            histories = pd.DataFrame(data.histories, columns=[f"y{t}" for t in data.occasions])
            return histories.join(data.covariates)
        frame = pd.read_csv(DATA / "closed" / self.file)
        return frame.assign(x=(frame.pop("mass") - 40) / 10) if "mass" in frame else frame


CASES = {
    "voles": Case("voles.csv", "all_unknown", _ALL_UNKNOWN, 100, 40_000),
    "scenario1": Case("scenario1.csv", "mean_only", _MEAN_ONLY, 1200, 10_000),
    "scenario2": Case("scenario2.csv", "mean_only", _MEAN_ONLY, 1400, 30_000),
    "scenario2-all-unknown": Case("scenario2.csv", "all_unknown", _ALL_UNKNOWN, 0, 0),
    "hares": Case("hare.csv", "heterogeneous", {"heterogeneity": True}, 220, 40_000, False),
    "walks": Case(None, "walks", _WALKS, 3000, 600, False),
}


class Bears(NamedTuple):
    caught: np.ndarray  # (animals, detectors): on how many occasions
    places: np.ndarray
    box: tuple[float, ...]  # 20 km beyond the detectors.
    occasions: int = 8

    @classmethod
    def read(cls) -> "Bears":
        captures = pd.read_csv(DATA / "spatial" / "bear-captures.csv")
        places = pd.read_csv(DATA / "spatial" / "bear-detectors.csv", index_col="detector")
        caught = pd.crosstab(captures["animal"], captures["detector"])
        caught = caught.reindex(columns=places.index, fill_value=0).to_numpy(float)
        return cls(caught, places.to_numpy(), (*places.min() - 20, *places.max() + 20))
