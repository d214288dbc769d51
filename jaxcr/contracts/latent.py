"""`LatentMultinomial`: the extended one of Bonner, Schofield, Noren and Price (2016).

x counts the latent histories, which say what was really done to each animal. The records are
n = Ax and the true captures z = Bx. A capture model gives the chance of z, and an error model that
of x given z. Only the histories that occur are held.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Num

from jaxcr.contracts.blocks import BlocksState
from jaxcr.parameters.abundance import Abundance
from jaxcr.parameters.arrays import Array, Values, pytree
from jaxcr.parameters.links import to_link
from jaxcr.parameters.metropolis import hamiltonian_step
from jaxcr.parameters.randomness import Random
from jaxcr.parameters.space import Space

MISSED, READ, MISREAD, MISTAKEN = range(4)
"""The events: not caught; caught and read right; caught and misread; recorded for another."""

PARAMETERS = "parameters_acceptance"


class LatentRows(NamedTuple):
    """Latent histories with their counts, or with the changes that a move makes to those."""

    events: Num[Array, "rows occasions"]
    groups: Array
    counts: Array


def captured(events: Array) -> Array:
    """The true captures."""
    return (events == READ) | (events == MISREAD)


class CaptureModel(Protocol):
    """The log chance of a history of true captures is its `outcomes` times the `log_chances`."""

    @property
    def abundance(self) -> Abundance:
        """The prior on N. It has no group if the model has no N."""

    def outcomes(self, caught: Array) -> Array:
        """(rows, occasions, outcomes), from (rows, occasions)."""

    def log_chances(self, values: Values) -> Array:
        """(groups, occasions, outcomes). They begin with pairs: a success, and its failure."""

    def trials(self, tallies: Array) -> tuple[Array, Array]:
        """Roughly the successes and the failures of each pair, from the outcomes' tallies."""

    def log_total(self, total: Array) -> Array:
        """The log of the multinomial's numerator, times the prior on N."""

    def unseen(self, random: Random, values: Values, seen: Array) -> Array:
        """Draw the count of the history with no capture, given the sum of the others."""

    def values(self, position: Array) -> Values: ...


class ErrorModel(Protocol):
    """`logit` is that of alpha, and `errors` the misreadings by group and occasion."""

    @property
    def readings(self) -> Array:
        """(groups, occasions): the captures that could have been misread."""

    def log_weight(self, logit: Array, errors: Array) -> Array:
        """The log chance of one assignment of the errors to animals, less `log_normaliser`."""

    def log_normaliser(self, logit: Array) -> Array: ...

    def propose(self, rows: LatentRows, adding: Array, uniform: Array) -> LatentRows:
        """A move of the dynamic basis that adds an error or removes one, from three uniforms."""

    def log_proposal(self, rows: LatentRows, adding: Array, move: LatentRows) -> Array:
        """Its log chance; -inf if `propose` had nothing to choose from."""

    @property
    def simple_move(self) -> Callable[[Array], LatentRows] | None:
        """A move of the simple basis, from a uniform for each occasion, if there is that basis."""

    @staticmethod
    def matrices(occasions: int) -> "Matrices": ...


class Matrices(NamedTuple):
    """All the latent histories, in the order of the columns of A and B."""

    events: np.ndarray
    recorded: dict[str, np.ndarray]  # The rows of A, by name.
    true: dict[str, np.ndarray]  # The rows of B.


class Metric(NamedTuple):
    """What turns trials into a precision of the position. It is set once for a chain."""

    slopes: Float[Array, "logits position"]
    prior: Array


@pytree
class LatentMultinomial:
    space: Space  # The capture model's parameters, and then alpha.
    captures: CaptureModel
    errors: ErrorModel
    validation: Array  # Marks that are known to have been read right, and wrong.
    observed: LatentRows  # The configuration with no error, and empty rows for any other.
    error_rate: Array  # Under the prior.

    def values(self, position: Array) -> Values:
        values, of_errors = (
            self.space.constrain(position)[0],
            (["alpha"] if self.learns_alpha else []),
        )
        return self.captures.values(position) | {name: values[name] for name in of_errors}

    @property
    def learns_alpha(self) -> bool:
        return "alpha" not in self.space.fixed

    def linked(self, position: Array) -> tuple[Values, Array, Array]:
        """The values, the logit of alpha, and the log prior with the validation sample."""
        values, log_prior = self.space.constrain(position)
        logit = to_link("logit", values["alpha"])
        chances = jax.nn.log_sigmoid(jnp.stack([logit, -logit]))
        return values, logit, log_prior + self.validation @ chances

    def positions(self, random: Random, count: int) -> np.ndarray:
        """Dispersed starts, on the host."""
        return np.asarray(self.space.start()) + 2 * random.uniform((count, self.space.size)) - 1

    def metric(self, position: Array) -> Metric:
        def logits(position: Array) -> Array:
            values, logit, _ = self.linked(position)
            logs = self.captures.log_chances(values)
            end = logs.shape[-1] // 2 * 2
            return jnp.append(logs[..., 0:end:2] - logs[..., 1:end:2], logit)

        # The priors are independent, so a product with ones gives the Hessian's diagonal.
        slope = jax.grad(lambda position: self.linked(position)[2])
        bends = jax.jvp(slope, (position,), (jnp.ones_like(position),))[1]
        return Metric(jax.jacfwd(logits)(position), jnp.abs(bends) + 0.05)

    def update_parameters(
        self,
        key: Array,
        state: BlocksState,
        tallies: Array,
        errors: Array,
        log_likelihood: Callable[[Values, Array], Array],
    ) -> BlocksState:
        """A Hamiltonian step, shaped by the outcomes' tallies and the errors that are known.

        `state.hidden` has the `metric`. `log_likelihood` takes the values and alpha's logit.
        """

        def log_density(position: Array) -> Array:
            values, logit, log_prior = self.linked(position)
            return log_prior + log_likelihood(values, logit)

        successes, failures = self.captures.trials(tallies)
        successes = jnp.append(successes, jnp.sum(self.errors.readings - errors)) + 0.5
        failures = jnp.append(failures, errors.sum()) + 0.5
        information = successes * failures / (successes + failures)
        slopes, prior = state.hidden.metric
        precision = (slopes.T * information) @ slopes + jnp.diag(prior)
        position, accepted = hamiltonian_step(
            key, log_density, state.position, precision, state.scales[PARAMETERS]
        )
        return state._replace(position=position).noting(PARAMETERS, accepted)
