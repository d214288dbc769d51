"""The columns of a comparison, and each model's weight, from the models' scores."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy.special import softmax

from jaxcr.inference.evidence import Evidence
from jaxcr.results.review.criteria import Predictive


class Ranking(NamedTuple):
    """By one criterion."""

    columns: dict[str, Any]
    weights: np.ndarray
    warnings: list[str]


def by_evidence(found: Mapping[Any, Evidence], prior: np.ndarray) -> Ranking:
    logs, errors, estimators, _ = zip(*found.values(), strict=True)
    chances = softmax(np.log(prior) + logs)
    columns = {
        "log_evidence": logs,
        "log_evidence_error": errors,
        "log_bayes_factor": np.array(logs) - max(logs),
        "probability": chances,
        "estimator": estimators,
    }
    warnings = [f"The evidence of {k!r}: {x}" for k, part in found.items() for x in part.warnings]
    warnings += [
        f"The log evidence of {name!r} is known only to within {part.error:.2f}."
        for name, part in found.items()
        if not part.error < 0.25
    ]
    return Ranking(columns, chances, warnings)


def by_prediction(found: Mapping[Any, Predictive], animals: np.ndarray) -> Ranking:
    """The weights are as exp(elpd), like Akaike's (Yao et al. 2018)."""

    def total(each: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        sums = each @ animals
        return sums, np.sqrt((each - sums[:, None] / animals.sum()) ** 2 @ animals)

    each = np.array([part.elpd for part in found.values()])
    elpd, error = total(each)
    difference, difference_error = total(each - each[np.argmax(elpd)])
    columns = {
        "elpd": elpd,
        "elpd_se": error,
        "difference": difference,
        "difference_se": difference_error,
        "parameters": [part.penalty @ animals for part in found.values()],
    }
    warnings = [
        f"The elpd of {name!r} is unreliable: {part.doubtful @ animals:,} of the animals have "
        f"{part.reason}."
        for name, part in found.items()
        if part.doubtful.any()
    ]
    return Ranking(columns, softmax(elpd), warnings)


class Deviance(NamedTuple):
    deviance: float  # -2 log L, at its least
    parameters: int  # That the data can estimate
    aicc: float


def by_aicc(found: Mapping[Any, Deviance]) -> Ranking:
    deviances, counts, scores = map(np.array, zip(*found.values(), strict=True))
    columns = {"deviance": deviances, "parameters": counts, "aicc": scores}
    return Ranking(columns | {"delta": scores - scores.min()}, softmax(-scores / 2), [])
