"""What secr's names are here. Each is pointed out, since a near spelling may be another model."""

from collections.abc import Iterable

from jaxcr.errors import ModelError

_VARIABLES = {
    "t": "time",
    "T": "Time",
    "session": "survey",
    "Session": "Survey",
    "g": "the name of the animals' covariate that gives the groups",
    "h2": "mixture",
    "h3": "mixture, with mixtures=3",
    "tcov": "the name that read_spatial's occasion_covariates= gives it",
    "kcov": "the name of the detectors' covariate",
    "x2": "I(x ** 2)",
    "y2": "I(y ** 2)",
    "xy": "x:y",
    "k": "a covariate of the detectors with a column for each occasion",
    "K": "a covariate of the detectors with a column for each occasion",
}
_PARAMETERS = {"g0": "baseline", "lambda0": "baseline", "lam0": "baseline"}
_ARGUMENTS = _PARAMETERS | {"D": "density", "detectfn": "detection", "mask": "habitat"}
_DETECTIONS = {
    **{"0": "HN", "1": "HR", "2": "EX", "14": "HHN", "15": "HHR", "16": "HEX"},
    "halfnormal": "HN",
    "hazard rate": "HR",
    "exponential": "EX",
    "hazard halfnormal": "HHN",
    "hazard hazard rate": "HHR",
    "hazard exponential": "HEX",
}
_OTHER_CURVES = "CHN", "UN", "WEX", "ANN", "CLN", "CG", "BSS", "SS", "SSS", "HAN", "HCG", "HVP"


def check_variable(name: str) -> None:
    if name in _VARIABLES:
        raise ModelError(
            f"{name!r} is no covariate here. For secr's {name}, use {_VARIABLES[name]}."
        )


def check_parameters(names: Iterable[str]) -> None:
    """Those that are given a prior or a value."""
    for name in names:
        stem = name.partition("_")[0]
        if stem in _PARAMETERS:
            raise ModelError(
                f"secr's {stem} is baseline here: g0 under the detection 'HN', 'EX' or 'HR', and "
                "lambda0 under 'HHN', 'HEX' or 'HHR'."
            )


def check_arguments(names: Iterable[str]) -> None:
    for name in (name for name in names if name in _ARGUMENTS):
        curves = {"g0": ", with detection='HN', 'EX' or 'HR'"}.get(name, "")
        raise ModelError(f"secr's {name} is {_ARGUMENTS[name]}= here{curves}.")


def check_detection(given: object) -> None:
    if str(given).casefold() in _DETECTIONS:
        ours = _DETECTIONS[str(given).casefold()]
        raise ModelError(f"secr's detection function {given!r} is detection={ours!r} here.")
    if str(given).upper() in _OTHER_CURVES:
        raise ModelError(f"jaxcr has no curve like secr's {given}.")
