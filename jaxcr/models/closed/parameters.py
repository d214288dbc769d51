"""The parameters of a closed model besides its coefficients, and the labels of all its draws."""

from collections.abc import Mapping

from jaxcr.design.parameters import Declaration
from jaxcr.models.closed.layout import ClosedLayout
from jaxcr.models.covariates import Spread, declare_effect
from jaxcr.models.naming import check_clashes


def declare_population(layout: ClosedLayout, spreads: Mapping[str, Spread]) -> list[Declaration]:
    """What describes how the animals differ."""
    effects = [declare_effect("p")] if layout.settings.heterogeneity else []
    return [*effects, *layout.described.declare(spreads)]


def parameter_names(layout: ClosedLayout, declared: list[Declaration]) -> list[str]:
    """Every name that takes a prior or a value."""
    totals = ["N", "N_group"] if layout.variables.groups else ["N"]
    names = [*totals, *layout.predictor.names, *(d.name for d in declared)]
    layout.predictor.fixed_effects.check_settable({*layout.settings.priors, *layout.settings.fixed})
    check_clashes(layout.variables.labels, [*names, "p"])
    return names


def label_draws(layout: ClosedLayout) -> tuple[dict[str, tuple[str, ...]], dict[str, list]]:
    """The trailing dimensions of each name in the draws, and the labels along each."""
    dims, coords = layout.predictor.labelled(layout.shown_axes)
    return dims | layout.described.dims(), coords | layout.axes | layout.described.coords()
