"""A user's own model, given as two functions: a `Population`, and through it a `Marginal`."""

import hashlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from numpyro.distributions import biject_to, constraints

from jaxcr.contracts import Offers
from jaxcr.contracts.assessment import Assessment, Itemised
from jaxcr.contracts.integrated import Integrated
from jaxcr.contracts.likelihood import Parameters
from jaxcr.contracts.model import Bound, Model, Simulator, StudyDesign, Truth
from jaxcr.data.histories.container import Histories
from jaxcr.data.histories.layouts import LIVE, ROBUST
from jaxcr.errors import ModelError, listed, whole_number
from jaxcr.individuals.assessment import records_of
from jaxcr.individuals.reading_variables import check_histories
from jaxcr.integration import Integrals
from jaxcr.parameters.abundance import COUNTS, NO_ABUNDANCE, Abundance, build_abundance
from jaxcr.parameters.arrays import Array, Values, distinct_rows, pad, pytree, row_bucket, static
from jaxcr.parameters.priors import as_distribution
from jaxcr.parameters.space import Declaration, Space, build_space


@dataclass(frozen=True, repr=False)
class Custom(Model):
    """Your own model of capture histories, for every method that needs no conjugate step.

    The functions are written in JAX, the first two for one animal. `values` holds each parameter,
    and `z` the standard normal variates that stand for whatever about the animal is unknown.

    Args:
        log_record: `(values, animal, z)`: the log chance of its record. `animal` holds "history",
            "sampled", "removed" and each numeric covariate.
        log_missed: `(values, z)`: the log chance that it is never caught. Without it there is no N.
        latent: The length of `z`.
        data: Arrays by name, such as each occasion's effort, which the functions find in `values`.
            The model keeps a copy. The data set's numeric occasion covariates are there too.
        log_study: `(values)`: a term of the log likelihood for the whole study. A model that has
            no other takes None for its data set.
        priors: A NumPyro distribution for each parameter. "N" also takes "1/N" and "flat".
        fixed: Known values, which the functions get too.

    Example:
        >>> import jax.numpy as jnp
        >>> def log_record(values, animal, z):
        ...     caught = animal["history"].sum()
        ...     return caught * jnp.log(values["p"]) + (5 - caught) * jnp.log1p(-values["p"])
        >>> def log_missed(values, z):
        ...     return 5 * jnp.log1p(-values["p"])
        >>> model = jaxcr.Custom(log_record, log_missed, priors={"p": "Beta(1, 1)"})
        >>> jaxcr.fit(model, jaxcr.read_histories("voles.csv"), seed=1)
    """

    log_record: Callable[[Values, Values, Array], Array] | None = None
    log_missed: Callable[[Values, Array], Array] | None = None
    latent: int = 0
    data: Mapping[str, Any] | None = None
    log_study: Callable[[Values], Array] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._freeze("data")
        object.__setattr__(self, "data", {k: _copied(k, x) for k, x in (self.data or {}).items()})
        self._freeze("data")
        for name in set(self.data or ()) & {*self.priors, *self.fixed}:
            raise ModelError(f"{name} is in data=, and is a parameter too. Rename one.")
        object.__setattr__(self, "latent", whole_number("latent", self.latent, 0, 1000))
        needed = self.log_record if self.log_missed else self.log_record or self.log_study
        if not all(map(callable, (needed, self.log_missed or needed, self.log_study or needed))):
            raise ModelError(
                "log_record, log_missed and log_study must be functions. A model needs the first, "
                "or else the last alone."
            )
        reserved = {*COUNTS, "D", "chain", "draw"} - ({"N"} if self.log_missed else set())
        for name in reserved & {*self.priors, *self.fixed}:
            hint = "N needs log_missed." if name == "N" else "Rename it."
            raise ModelError(f"This model can have no parameter called {name}. {hint}")

    def _answers(self, data: Histories) -> dict[str, str]:
        return {"N": "Abundance"} | {name: "Parameter" for name in self.priors if name != "N"}

    def _bind(self, data: Any) -> Bound:
        population, record_index, words = self._join(data)
        target = Integrated.build(population)
        shapes = {p.name: p.guess.shape for p in population.space.free}
        axes = {k: {f"{k}_{i}": list(range(n)) for i, n in enumerate(x)} for k, x in shapes.items()}
        return Bound(
            Offers(target, population),
            words,
            order=tuple(shapes),
            parameters=Parameters(),
            dims={name: tuple(labels) for name, labels in axes.items()},
            coords={dim: labels for dims in axes.values() for dim, labels in dims.items()},
            notes=(("the groups are pooled",) if data and "group" in data.covariates else ()),
            fingerprint=population.fingerprint,
            itemised=self._itemised(target, data, record_index),
        )

    def _assess(self, data: Any) -> Assessment:
        population, record_index, _ = self._join(data)
        return Assessment(
            subject="what your functions give" + (", with N" if self.log_missed else ""),
            records=records_of(data) if data else (),
            itemised=self._itemised(Integrated.build(population), data, record_index),
        )

    def _itemised(self, target: Integrated, data: Histories, index: np.ndarray) -> Itemised | None:
        """A term for the whole study belongs to no animal."""
        return (
            None if self.log_study else Itemised(target, pd.Series(data.counts), index, 0 * index)
        )

    def _join(self, data: Any) -> tuple["_Population", np.ndarray, dict[str, str]]:
        declared = [_declared(k, as_distribution(k, x)) for k, x in self.priors.items() if k != "N"]
        declared += [_known(name, x) for name, x in self.fixed.items() if name != "N"]
        space, words = build_space(declared, self.priors, self.fixed)
        functions = self.log_record, self.log_missed, self.log_study
        nobody = {"history": np.zeros((0, 1))}, np.zeros(0), {**(self.data or {})}
        population = _Population(space, NO_ABUNDANCE, *nobody, *functions, self.latent, "")
        if self.log_record is None:
            if data:
                raise ModelError("With no log_record it takes no data set. Give arrays in data=.")
            return population.checked(), np.zeros(0, int), words
        check_histories(data, one_state=False, layouts=(LIVE, ROBUST))
        if self.log_missed:
            seen = np.array([float(data.counts.sum())])
            abundance, first = build_abundance(seen, self.priors, self.fixed)
            population, words = replace(population, abundance=abundance), first | words
        animals = {
            str(k): x.to_numpy(float) for k, x in data.covariates.select_dtypes(float).items()
        }
        animals |= {"history": data.histories, "sampled": data.sampled, "removed": data.removed}
        rows, index = distinct_rows(*animals.values())
        size = row_bucket(len(rows), least=20, costly=320)
        by_occasion = data.occasion_covariates.select_dtypes(float)
        population = replace(
            population,
            animals={name: pad(x[rows], size) for name, x in animals.items()},
            counts=np.bincount(index, data.counts, size),
            data={str(k): x.to_numpy(float) for k, x in by_occasion.items()} | population.data,
        )
        return population.checked(), index, words

    def _shown(self) -> dict[str, str]:
        shown = {k: getattr(x, "__name__", repr(x)) for k, x in self._settings().items()}
        return shown | {"data": f"<{listed(self.data)}>"} if self.data else shown

    def _simulator(self, truth: Truth, design: StudyDesign) -> Simulator:
        raise ModelError("A Custom model cannot be simulated. Give your own data sets to fit_many.")

    def _truths(self, design: StudyDesign, count: int, rng: np.random.Generator) -> list[dict]:
        raise ModelError("A Custom model cannot be simulated, and so cannot be calibrated.")

    def _predict(self, data: Any, draws: Mapping[str, np.ndarray], new: pd.DataFrame) -> np.ndarray:
        raise ModelError("A Custom model has no formula to predict from. Use its draws.")


@pytree
class _Population:
    space: Space
    abundance: Abundance
    animals: Values
    counts: Array
    data: Values
    record: Any = static()
    missed: Callable[..., Array] | None = static()
    study: Callable[..., Array] | None = static()
    latent: int = static()
    # JAX knows a function by its identity, and would reuse a program that was compiled before an
    # array or a number that the function reads had changed. This digest tells those apart.
    fingerprint: str = static()

    @property
    def unseen(self) -> Integrals:
        return Integrals(1, self.latent) if self.missed else Integrals(0, 0)

    @property
    def seen(self) -> Integrals:
        return Integrals(len(self.counts), self.latent)

    @property
    def blocks(self) -> tuple[tuple[int, ...], ...]:
        return self.space.blocks([])

    def work(self, unseen_nodes: int, seen_nodes: int) -> int:
        rows, occasions = self.animals["history"].shape
        of_study = sum(x.size for x in self.data.values()) if self.study else 0
        return occasions * (unseen_nodes + rows * seen_nodes) + of_study

    def log_missed(self, values: Values, variates: Array) -> Array:
        if not self.missed:
            return jnp.zeros((0, variates.shape[-1]))
        return jax.vmap(self.missed, (None, 1))(self.data | values, variates[0])[None]

    def log_seen(self, values: Values, variates: Array) -> Array:
        variates = jnp.broadcast_to(variates, (len(self.counts), *variates.shape[1:]))
        by_node = jax.vmap(self.record, (None, None, 1))
        return jax.vmap(by_node, (None, 0, 0))(self.data | values, self.animals, variates)

    def log_known(self, values: Values) -> Array:
        return self.study(self.data | values) if self.study else jnp.zeros(())

    def values(self, position: Array) -> Values:
        values = self.space.constrain(position)[0]
        return {parameter.name: values[parameter.name] for parameter in self.space.free}

    def checked(self) -> "_Population":
        """With its fingerprint, once the functions have been tried at the guesses."""
        guesses = self.data | self.space.fixed | {p.name: p.guess for p in self.space.free}
        animal, z = (
            {name: x[0] for name, x in self.animals.items() if len(x)},
            np.zeros(self.latent),
        )
        arguments = jax.tree.map(jnp.asarray, (guesses, animal, z))

        def both(values: Values, animal: Values, z: Array) -> Values:
            found = {"log_study": self.study(values)} if self.study else {}
            found |= {"log_record": self.record(values, animal, z)} if self.record else {}
            return found | {"log_missed": self.missed(values, z)} if self.missed else found

        found = both(*arguments)
        for name, result in found.items():
            if result is None or np.shape(result):
                raise ModelError(f"{name} must give one number, which is a log chance.")
        if found.get("log_missed", 0) > 0:
            raise ModelError("log_missed is above 0, so it is not the log of a chance.")
        program = jax.jit(both).lower(*arguments).as_text()  # It spells out every constant.
        return replace(self, fingerprint=hashlib.sha256(program.encode()).hexdigest())


def _copied(name: str, value: Any) -> np.ndarray:
    try:
        array = np.array(value)
    except ValueError:  # Rows of unequal length.
        array = np.array(None)
    if array.dtype.kind not in "biuf":
        raise ModelError(f"In data=, {name} must be a number, or an array of numbers.")
    return array


def _declared(name: str, prior: Any) -> Declaration:
    if prior.support.is_discrete:
        raise ModelError(f"The prior for {name} is discrete. Sum it out in your functions.")
    try:
        guess = np.broadcast_to(prior.mean, prior.shape())
    except NotImplementedError:
        guess = np.array(np.nan)
    if not np.isfinite(guess).all():
        transform = biject_to(prior.support)
        guess = np.asarray(transform(jnp.zeros(transform.inverse_shape(prior.shape()))))
    simplex = isinstance(prior.support, type(constraints.simplex))
    return Declaration(name, np.array(guess), type(prior), simplex=simplex)


def _known(name: str, value: Any) -> Declaration:
    return Declaration(name, np.zeros(np.shape(value)), _known)
