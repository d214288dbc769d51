"""Random numbers, inside a compiled program and out of it."""

import itertools
import math
from dataclasses import dataclass
from types import ModuleType
from typing import Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erfinv

from jaxcr.design.arrays import Array

Shape = tuple[int, ...]

KEY_NEEDS: Shape = (2, 2)


def uniforms(key: Array, *shapes: Shape) -> list[Array]:
    """Arrays of uniforms on the open unit interval.

    They are cut from one draw, because each call of JAX's generator is slow to compile.
    """
    ends = list(itertools.accumulate(map(math.prod, shapes)))
    flat = inside_unit(jax.random.uniform(key, (ends[-1],)))
    parts = jnp.split(flat, ends[:-1])
    return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]


def to_key(uniform: Array) -> Array:
    """A key from uniforms of the shape `KEY_NEEDS`, for code that draws its own numbers."""
    high, low = (uniform * 2**16).astype(jnp.uint32)
    return as_key(high << 16 | low)


def random_keys(rng: np.random.Generator, *shape: int) -> np.ndarray:
    """The data of JAX keys, for `as_key`."""
    return rng.integers(2**32, size=(*shape, 2), dtype=np.uint32)


def as_key(data: Array) -> Array:
    return jax.random.wrap_key_data(data, impl="threefry2x32")


def inside_unit(uniform: Array) -> Array:
    gap = jnp.finfo(uniform.dtype).eps / 2
    return jnp.clip(uniform, gap, 1 - gap)


def to_normal(uniform: Array) -> Array:
    """The standard normal quantile."""
    return math.sqrt(2) * erfinv(2 * uniform - 1)


class Random(Protocol):
    """Draws for what is filled in after sampling, such as N.

    A fit makes them with NumPy, which needs no compilation; a raw kernel must make them in JAX.
    Code that is written against this protocol serves both.
    """

    @property
    def xp(self) -> ModuleType: ...
    def uniform(self, shape: Shape) -> Array: ...
    def gamma(self, concentration: Array) -> Array: ...
    def poisson(self, rate: Array) -> Array: ...
    def binomial(self, trials: Array, chance: Array) -> Array: ...
    def multinomial(self, trials: Array, weights: Array) -> Array:
        """Over the last axis of `weights`, which need not sum to 1."""


@dataclass
class HostRandom:
    generator: np.random.Generator
    xp: ModuleType = np

    def uniform(self, shape: Shape) -> Array:
        return self.generator.random(shape)

    def gamma(self, concentration: Array) -> Array:
        return self.generator.standard_gamma(concentration)

    def poisson(self, rate: Array) -> Array:
        return np.asarray(self.generator.poisson(rate), dtype=float)

    def binomial(self, trials: Array, chance: Array) -> Array:
        return np.asarray(self.generator.binomial(trials.astype(np.int64), chance), dtype=float)

    def multinomial(self, trials: Array, weights: Array) -> Array:
        shares = weights / weights.sum(axis=-1, keepdims=True)
        return self.generator.multinomial(trials.astype(np.int64), shares).astype(float)


@dataclass
class TracedRandom:
    key: Array
    xp: ModuleType = jnp

    def uniform(self, shape: Shape) -> Array:
        return uniforms(self._next(), shape)[0]

    def gamma(self, concentration: Array) -> Array:
        return jax.random.gamma(self._next(), concentration)

    def poisson(self, rate: Array) -> Array:
        # JAX's own sampler works in float32 and is distorted at large rates. There the
        # Cornish-Fisher expansion is good to O(1 / rate).
        small = jax.random.poisson(self._next(), jnp.minimum(rate, 1e4))
        normal = to_normal(self.uniform(rate.shape))
        large = jnp.round(rate + jnp.sqrt(rate) * normal + (normal**2 - 1) / 6)
        return jnp.where(rate < 1e4, small, large)

    def binomial(self, trials: Array, chance: Array) -> Array:
        return jax.random.binomial(self._next(), trials, chance)

    def multinomial(self, trials: Array, weights: Array) -> Array:
        return jax.random.multinomial(self._next(), trials, weights + jnp.finfo(float).tiny)

    def _next(self) -> Array:
        self.key, key = jax.random.split(self.key)
        return key
