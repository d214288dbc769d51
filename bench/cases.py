"""The benchmark's data sets, and the model that every program fits to each."""

import os
from pathlib import Path
from typing import NamedTuple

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


class Case(NamedTuple):
    file: str
    peer_model: str
    settings: dict  # For jaxcr.Closed.
    augmented: int  # JAGS's M: as small as leaves the posterior whole.
    jags_steps: int
    has_nuts: bool = True

    def frame(self) -> pd.DataFrame:
        frame = pd.read_csv(DATA / "closed" / self.file)
        return frame.assign(x=(frame.pop("mass") - 40) / 10) if "mass" in frame else frame


CASES = {
    "voles": Case("voles.csv", "all_unknown", _ALL_UNKNOWN, 100, 40_000),
    "scenario1": Case("scenario1.csv", "mean_only", _MEAN_ONLY, 1200, 10_000),
    "scenario2": Case("scenario2.csv", "mean_only", _MEAN_ONLY, 1400, 30_000),
    "scenario2-all-unknown": Case("scenario2.csv", "all_unknown", _ALL_UNKNOWN, 4000, 10_000),
}
