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
    peer_model: str  # Empty if no peer reaches a measurable ESS.
    settings: dict  # For jaxcr.Closed.
    augmented: int  # JAGS's M: as small as leaves the posterior whole.
    textbook_steps: int  # 0 where JAGS would need hours for a measurable ESS.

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
    "hares": Case("hare.csv", "heterogeneous", {"heterogeneity": True}, 220, 60_000),
    "walks": Case(None, "", _WALKS, 0, 0),
}


def m_array_by_lag(histories: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Releases next seen, by (lag, from, to); and those never seen, by (occasions left, from)."""
    steps, states = histories.shape[1] - 1, histories.max()
    found, lost = np.zeros((steps, states, states)), np.zeros((steps, states))
    for history in histories:
        times = np.flatnonzero(history)
        places = history[times] - 1
        np.add.at(found, (np.diff(times) - 1, places[:-1], places[1:]), 1)
        if times[-1] < steps:
            lost[steps - times[-1] - 1, places[-1]] += 1
    return found, lost


class Grid(NamedTuple):
    """Cells for the bears' centres. Only those within reach of a detector are held."""

    cells: float  # In the whole habitat.
    across: np.ndarray  # (columns, detectors): the squared distance in x,
    along: np.ndarray  # and (rows, detectors) in y.
    columns: np.ndarray  # (animals, cells of a patch around its detections), like `rows`
    rows: np.ndarray
    owners: np.ndarray  # For each pair of an animal and a detector that it met: the animal,
    counts: np.ndarray  # how often,
    squares: np.ndarray  # and the squared distance to each cell of the animal's patch.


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

    def grid(self, spacing: float = 1.5, reach: float = 8.0, patch: int = 4) -> Grid:
        """In km, with sigma near 2. A patch reaches so many cells each way."""
        x, y = (np.arange(own.min() - reach, own.max() + reach, spacing) for own in self.places.T)
        centroids = self.caught @ self.places / self.caught.sum(axis=1, keepdims=True)
        middles = np.round((centroids - [x[0], y[0]]) / spacing).astype(int)
        offsets = np.indices((2 * patch + 1,) * 2).reshape(2, 1, -1) - patch
        columns, rows = middles.T[..., None] + offsets
        across, along = (x[:, None] - self.places[:, 0]) ** 2, (y[:, None] - self.places[:, 1]) ** 2
        owners, detectors = np.nonzero(self.caught)
        squares = (
            across[columns[owners], detectors[:, None]] + along[rows[owners], detectors[:, None]]
        )
        cells = np.prod(np.subtract(self.box[2:], self.box[:2])) / spacing**2
        counts = self.caught[owners, detectors]
        return Grid(cells, across, along, columns, rows, owners, counts, squares)
