"""The parameters of a closed model besides its coefficients, and the labels of all its draws."""

from collections.abc import Mapping
from functools import partial

import numpy as np
import numpyro.distributions as dist

from jaxcr.design.parameters import Declaration
from jaxcr.errors import ModelError
from jaxcr.models.closed.layout import Layout
from jaxcr.models.covariates import JointNormal, RandomWalk, Spread, declare_shares
from jaxcr.models.linear import check_clashes


def joint_normal(layout: Layout) -> JointNormal:
    logged = tuple(layout.kinds[name] == "lognormal" for name in layout.statics)
    return JointNormal(layout.statics, logged)


def declare_population(layout: Layout, spreads: Mapping[str, Spread]) -> list[Declaration]:
    """What describes how the animals differ."""
    groups = (len(layout.groups),) * bool(layout.groups)
    effect = Declaration("p_sd", np.array(0.7), partial(dist.HalfNormal, 1.0), low=0, knee=0.1)
    return [
        *[effect] * layout.settings.heterogeneity,
        *joint_normal(layout).declare(spreads, groups),
        *(d for name in layout.walks for d in RandomWalk(name).declare(spreads[name], groups)),
        *(declare_shares(name, len(levels), groups) for name, levels in layout.labels.items()),
    ]


def parameter_names(layout: Layout, declared: list[Declaration]) -> list[str]:
    """Every name that takes a prior or a value."""
    totals = ["N", "N_group"] if layout.groups else ["N"]
    names = [*totals, *layout.terms.names, *(d.name for d in declared)]
    if "p" not in names and "p" in {*layout.settings.priors, *layout.settings.fixed}:
        raise ModelError(
            "p can be set only if the formula has one coefficient per cell, as '~ 1' and "
            f"'~ 0 + time' have. Set the coefficients instead: {', '.join(layout.terms.places)}."
        )
    check_clashes(layout.labels, [*names, "p"])
    return names


def p_axes(layout: Layout) -> dict[str, list]:
    """The factors that p varies with. A covariate's mean differs by group, and so then does p."""
    by_group = "group" in layout.settings.formula.variables or layout.statics or layout.walks
    return {name: levels for name, levels in layout.axes.items() if name != "group" or by_group}


def label_draws(layout: Layout) -> tuple[dict[str, tuple[str, ...]], dict[str, list]]:
    """The trailing dimensions of each name in the draws, and the labels along each."""
    group = ("group",) * bool(layout.groups)
    dims = {"N_group": group, "p": tuple(p_axes(layout))}
    dims |= {f"{name}_mean": group for name in (*layout.statics, *layout.walks)}
    dims |= {f"{name}_prob": (*group, name) for name in layout.labels}
    coords = dict(layout.axes)
    for name, labels in layout.terms.labels.items():
        if labels is not None:
            dims[name], coords[f"{name}_level"] = (f"{name}_level",), labels
    return dims, coords
