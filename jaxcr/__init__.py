"""Bayesian capture-recapture in seconds, on JAX.

    data = jaxcr.read_histories("voles.csv")
    fit = jaxcr.fit(jaxcr.Closed(p="~ mass"), data, seed=1)
    print(fit)

The names in `__all__` are the public interface; other submodules are not. Each is imported on first
use, so that reading a file does not wait for JAX.
"""

import importlib
import os
from typing import TYPE_CHECKING, Any

from jaxcr.errors import DataError, DataWarning, FitWarning, ModelError
from jaxcr.families import FAMILIES
from jaxcr.garbage import without_collection

if TYPE_CHECKING:
    from jaxcr import blocks
    from jaxcr.api.comparison import compare
    from jaxcr.api.fit import Fit
    from jaxcr.api.fitting import fit, kernel
    from jaxcr.api.likelihood import likelihood
    from jaxcr.api.many import fit_many
    from jaxcr.api.model_sets import model_set
    from jaxcr.api.simulation import simulate
    from jaxcr.data.distance.read import read_distances
    from jaxcr.data.histories.read import read_histories
    from jaxcr.data.spatial.read import read_spatial
    from jaxcr.data.yearly import read_broods, read_counts
    from jaxcr.examples import write_examples
    from jaxcr.inference.augmentation import RJMCMC, Augmentation
    from jaxcr.inference.hmc.method import HMC, NUTS
    from jaxcr.inference.markov_basis import MarkovBasis
    from jaxcr.inference.mcwm import MCWM
    from jaxcr.models.barker import Barker
    from jaxcr.models.cjs import CJS
    from jaxcr.models.closed.model import Closed
    from jaxcr.models.custom import Custom
    from jaxcr.models.dead_encounters import DeadRecovery, LiveDead
    from jaxcr.models.distance.model import Distance
    from jaxcr.models.hidden_markov import HiddenMarkov
    from jaxcr.models.hypergeometric import Hypergeometric
    from jaxcr.models.joint.counts import Counts
    from jaxcr.models.joint.model import Joint
    from jaxcr.models.joint.productivity import Productivity
    from jaxcr.models.jolly_seber import JollySeber, Pradel
    from jaxcr.models.known_fates import KnownFate, NestSurvival
    from jaxcr.models.misidentified.matrices import latent_matrices
    from jaxcr.models.misidentified.model import BandReadError, MtAlpha
    from jaxcr.models.multistate import Multistate
    from jaxcr.models.occupancy import Occupancy
    from jaxcr.models.robust_design import RobustDesign
    from jaxcr.models.scr import SCR, OpenSCR
    from jaxcr.parameters.priors import beta_prior
    from jaxcr.study.calibration import calibrate
    from jaxcr.study.opening import load
    from jaxcr.study.running import run_study

__version__ = "0.2.0"

# Otherwise JAX takes three quarters of a GPU as it starts, and no second process can use the card.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")

__all__ = [
    "CJS",
    "HMC",
    "MCWM",
    "NUTS",
    "RJMCMC",
    "SCR",
    "Augmentation",
    "BandReadError",
    "Barker",
    "Closed",
    "Counts",
    "Custom",
    "DataError",
    "DataWarning",
    "DeadRecovery",
    "Distance",
    "Fit",
    "FitWarning",
    "HiddenMarkov",
    "Hypergeometric",
    "Joint",
    "JollySeber",
    "KnownFate",
    "LiveDead",
    "MarkovBasis",
    "ModelError",
    "MtAlpha",
    "Multistate",
    "NestSurvival",
    "Occupancy",
    "OpenSCR",
    "Pradel",
    "Productivity",
    "RobustDesign",
    "beta_prior",
    "blocks",
    "calibrate",
    "compare",
    "fit",
    "fit_many",
    "kernel",
    "latent_matrices",
    "likelihood",
    "load",
    "model_set",
    "read_broods",
    "read_counts",
    "read_distances",
    "read_histories",
    "read_spatial",
    "run_study",
    "simulate",
    "write_examples",
]

_HOMES = {
    "Fit": "api.fit",
    "HMC": "inference.hmc.method",
    "NUTS": "inference.hmc.method",
    "MarkovBasis": "inference.markov_basis",
    "MCWM": "inference.mcwm",
    "RJMCMC": "inference.augmentation",
    "Augmentation": "inference.augmentation",
    "Custom": "models.custom",
    "beta_prior": "parameters.priors",
    "calibrate": "study.calibration",
    "compare": "api.comparison",
    "fit": "api.fitting",
    "fit_many": "api.many",
    "kernel": "api.fitting",
    "latent_matrices": "models.misidentified.matrices",
    "likelihood": "api.likelihood",
    "load": "study.opening",
    "model_set": "api.model_sets",
    "read_broods": "data.yearly",
    "read_counts": "data.yearly",
    "read_distances": "data.distance.read",
    "read_histories": "data.histories.read",
    "read_spatial": "data.spatial.read",
    "run_study": "study.running",
    "simulate": "api.simulation",
    "write_examples": "examples",
}


def __getattr__(name: str) -> Any:
    with without_collection():
        return _imported(name)


def _imported(name: str) -> Any:
    if name == "blocks":
        return importlib.import_module("jaxcr.blocks")
    if name in FAMILIES:
        return FAMILIES[name].model_class
    if name not in _HOMES:
        raise AttributeError(f"module 'jaxcr' has no attribute {name!r}")
    return getattr(importlib.import_module(f"jaxcr.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
