"""A model's likelihood for one data set, as a function that users can call."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxcr.api.arguments import checked_model
from jaxcr.api.sampling import settle
from jaxcr.contracts.empirical import Empirical
from jaxcr.contracts.likelihood import Likelihood, Parameters
from jaxcr.contracts.marginal import Marginal
from jaxcr.contracts.model import Bound, Model
from jaxcr.errors import ModelError, listed, suggest
from jaxcr.inference.chains import Schedule
from jaxcr.inference.hardware import running_on
from jaxcr.inference.pilot import climber_for, survey
from jaxcr.parameters.arrays import Array, Values
from jaxcr.parameters.terms import coefficients_of

Shapes = dict[str, tuple[int, ...]]


@dataclass(frozen=True, eq=False, repr=False)
class LogLikelihood:
    """What `jaxcr.likelihood` returns.

    Attributes:
        shapes: The shape of each value that `log_prob` needs, by its name in a fit's draws.

    Example:
        >>> jaxcr.likelihood(jaxcr.Closed("~ time"), jaxcr.read_histories("voles.csv")).shapes
    """

    shapes: Shapes
    _optional: Shapes  # N, and the coefficients that may stand for a rate
    _coefficients: Mapping[str, list[str]]  # Those, by their rate
    _known: Values
    _parameters: Parameters
    _target: Likelihood

    def __repr__(self) -> str:
        return f"A log likelihood of {listed(self.shapes)}"

    def log_prob(self, **values: ArrayLike) -> Array:
        """The log likelihood, up to a constant. It is pure, for `jit`, `grad` and `vmap`.

        Args:
            values: One for each of `shapes`; a rate's coefficients may take its place. With `N`,
                or `N_group`, the animals never seen count too. Without, it is given those seen.

        Returns:
            A number, in the precision to which JAX is set.

        Example:
            >>> data = jaxcr.read_histories("voles.csv")
            >>> jaxcr.likelihood(jaxcr.Closed(), data).log_prob(p=0.5, N=60)
        """
        given = self._parameters.as_modelled(self._known | self._checked(values))
        for predictor in self._parameters.predictors:
            given[coefficients_of(predictor.name)] = predictor.vector(given, xp=jnp)
        return _evaluated(self._target, given)

    def _checked(self, values: Mapping[str, Any]) -> Values:
        shapes = self.shapes | self._optional
        for name in values.keys() - shapes.keys():
            raise ModelError(f"This likelihood has no {name}. {suggest(name, shapes)}")
        needed = []
        for name in self.shapes:
            instead = self._coefficients.get(name, [])
            if name in values and values.keys() & instead:
                raise ModelError(f"Give {name} or its coefficients, not both.")
            needed += instead if values.keys() & instead else [name]
        if absent := [name for name in needed if name not in values]:
            raise ModelError(f"This likelihood needs a value for {listed(absent)}.")
        arrays = {name: jnp.asarray(value, float) for name, value in values.items()}
        for name in (
            name for name, array in arrays.items() if array.shape not in ((), shapes[name])
        ):
            raise ModelError(f"{name} has the shape {shapes[name]}, not {arrays[name].shape}.")
        return {name: jnp.broadcast_to(array, shapes[name]) for name, array in arrays.items()}


def likelihood(model: Model, data: Any) -> LogLikelihood:
    """The model's likelihood for these data, with no prior in it, for an analysis of your own.

    States, activity centres and the animals' own effects are summed out, on nodes that suit the
    parameters near where these data put them. Other random effects are among its values.

    Args:
        model, data: As in `fit`. Whatever the model fixes keeps its value.

    Returns:
        An object with `log_prob(**values)` and `shapes`.

    Example:
        >>> import jax
        >>> data = jaxcr.read_histories("dipper.inp", groups=2)
        >>> cjs = jaxcr.likelihood(jaxcr.CJS(), data)
        >>> jax.grad(lambda phi: cjs.log_prob(phi=phi, p=0.9))(0.55)
    """
    with running_on():
        settled = settle(checked_model(model), data, "auto")
        bound, marginal = settled.bound, settled.bound.offers.marginal
        if bound.parameters is None:
            raise ModelError(
                f"{type(model).__name__} has no likelihood in closed form, since the animals' true "
                "histories are unknown."
            )
        target: Any = bound.parameters.target or marginal
        totals = _totals(bound, settled.model)
        if marginal is None:
            return LogLikelihood(totals, {}, {}, {}, bound.parameters, target)
        target = _accurate(target.target if isinstance(target, Empirical) else target)
        shapes, coefficients = _shapes(bound.parameters, marginal, target)
    predictors = bound.parameters.predictors
    # The sd of a term's effects belongs to their prior, so any value serves.
    known: Values = {term.sd: 1.0 for predictor in predictors for term in predictor.penalised}
    known |= {k: np.asarray(x, float) for k, x in model.fixed.items() if k in ("N", "N_group")}
    optional = totals | {
        name: shape for terms in coefficients.values() for name, shape in terms.items()
    }
    names = {rate: list(terms) for rate, terms in coefficients.items()}
    known |= target.space.fixed
    # JAX remembers the precision in which it has used an array, and fits share these.
    known, target = jax.tree.map(np.array, (known, target))
    return LogLikelihood(shapes, optional, names, known, bound.parameters, target)


@jax.jit
def _evaluated(target: Likelihood, values: Values) -> Array:
    return target.log_likelihood(values)


def _accurate(target: Marginal) -> Marginal:
    """With a rule one step finer than a fit would need, since a user may look farther out."""
    if not target.rule:
        return target
    target = survey(target, climber_for, Schedule(np.random.default_rng(0)))[0]
    return target.refined() or target


def _totals(bound: Bound, model: Model) -> Shapes:
    """Empirical covariates say nothing of the animals never seen, and so take no N."""
    abundance = bound.offers.abundance
    if abundance is None or "empirical" in (getattr(model, "covariates", None) or {}).values():
        return {}
    shapes = {"N": (), "N_group": abundance.seen.shape}
    return {name: shapes[name] for name in shapes.keys() & bound.priors.keys() - model.fixed.keys()}


def _shapes(
    parameters: Parameters, marginal: Marginal, target: Marginal
) -> tuple[Shapes, dict[str, Shapes]]:
    """Of the values that are needed; and of the coefficients, for each rate among those."""
    position = jax.ShapeDtypeStruct((marginal.space.size,), float)
    drawn = {name: x.shape for name, x in jax.eval_shape(marginal.values, position).items()}
    shapes, coefficients, of_formulas = {}, {}, set()
    for predictor in parameters.predictors:
        rate, effects = predictor.name, predictor.fixed_effects
        spreads = {term.sd for term in predictor.penalised}
        terms = {name: drawn[name] for name in predictor.labels if name in drawn.keys() - spreads}
        is_plain = rate in effects.names and list(terms) == predictor.names[:-1]
        if is_plain and terms and drawn.get(rate) == effects.shape(rate):
            shapes[rate], coefficients[rate] = drawn[rate], terms
        else:
            shapes |= terms
        of_formulas |= {rate, *predictor.names}
    others = [*parameters.shares, *(parameter.name for parameter in target.space.free)]
    is_wanted = drawn.keys() - of_formulas
    shapes |= {name: drawn[name] for name in others if name in is_wanted and name[0] != "_"}
    return shapes, coefficients
