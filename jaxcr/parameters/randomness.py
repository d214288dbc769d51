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
from scipy.special import ndtri

from jaxcr.parameters.arrays import Array

Shape = tuple[int, ...]

KEY_NEEDS: Shape = (2, 2)
_TRIES = 8
_HIGH_RATE, _TERMS = 20, 56  # At that rate the series errs by 1e-5, and those terms leave 1e-10.


def uniforms(key: Array, *shapes: Shape) -> list[Array]:
    """Arrays of uniforms on the open unit interval, cut from one draw."""
    ends = list(itertools.accumulate(map(math.prod, shapes)))
    draw = _splitmix if jax.config.jax_enable_x64 else jax.random.uniform  # type: ignore
    flat = inside_unit(draw(key, (ends[-1],)))
    parts = jnp.split(flat, ends[:-1])
    return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]


def _splitmix(key: Array, shape: Shape) -> Array:
    """SplitMix64 (Steele, Lea and Flood 2014), with the mixed key for its seed.

    On a CPU JAX's own generator takes a fifth of a cheap model's time, to compile and to run.
    """

    def mixed(bits: Array) -> Array:
        bits = (bits ^ bits >> 30) * np.uint64(0xBF58476D1CE4E5B9)
        bits = (bits ^ bits >> 27) * np.uint64(0x94D049BB133111EB)
        return bits ^ bits >> 31

    high, low = jax.random.key_data(key)[-2:].astype(jnp.uint64)
    steps = jnp.arange(1, shape[0] + 1, dtype=jnp.uint64) * np.uint64(0x9E3779B97F4A7C15)
    bits = mixed(mixed(high << 32 | low) + steps) >> 12 | np.float64(1).view(np.uint64)
    # The barrier keeps XLA from making each number again wherever it is used.
    return jax.lax.optimization_barrier(bits.view(jnp.float64) - 1)


def to_key(uniform: Array) -> Array:
    """A key from uniforms of the shape `KEY_NEEDS`, for code that draws its own numbers."""
    high, low = (uniform * 2**16).astype(jnp.uint32)
    return as_key(high << 16 | low)


def random_keys(rng: np.random.Generator, *shape: int) -> np.ndarray:
    """The data of JAX keys, for `as_key`."""
    return rng.integers(2**32, size=(*shape, 2), dtype=np.uint32)


def as_key(data: Array) -> jax.Array:
    return jax.random.wrap_key_data(jnp.asarray(data), impl="threefry2x32")


def inside_unit(uniform: Array) -> Array:
    gap = jnp.finfo(uniform.dtype).eps / 2
    return jnp.clip(uniform, gap, 1 - gap)


def to_normal(uniform: Array, xp: ModuleType = jnp) -> Array:
    """The standard normal quantile."""
    return ndtri(uniform) if xp is np else math.sqrt(2) * erfinv(2 * uniform - 1)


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


def standard_normal(random: Random, shape: Shape) -> Array:
    """By the method of Box and Muller."""
    radius = random.xp.sqrt(-2 * random.xp.log1p(-random.uniform(shape)))
    return radius * random.xp.cos(2 * math.pi * random.uniform(shape))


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
        """Marsaglia and Tsang (2000), with all the tries at once.

        A loop until acceptance would make a GPU wait for its host. Each try succeeds 19 times in
        20, so all fail once in 10^10 draws; the draw is then near the mode.
        """
        shape, small = jnp.shape(concentration), concentration < 1
        normal, test, boost = uniforms(self._next(), (_TRIES, *shape), (_TRIES, *shape), shape)
        scale, normal = concentration + small - 1 / 3, to_normal(normal)
        x = normal / jnp.sqrt(9 * scale)
        log_ratio = normal**2 / 2 + 3 * scale * (jnp.log1p(x) - x - x**2 - x**3 / 3)
        accepted = jnp.log(test) < log_ratio
        x = jnp.sum(x, axis=0, where=accepted & (jnp.cumsum(accepted, axis=0) == 1))
        return scale * (1 + x) ** 3 * jnp.where(small, boost ** (1 / concentration), 1)

    def poisson(self, rate: Array) -> Array:
        """By inversion: term by term at a low rate, and otherwise by the series of Giles (2016).

        JAX's own sampler has loops of unknown length, and is distorted at high rates.
        """
        uniform, high = self.uniform(rate.shape), jnp.maximum(rate, _HIGH_RATE)

        def one_more(k: Array, so_far: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            count, mass, total = so_far
            return count + (total + mass < uniform), mass * rate / k, total + mass

        nothing, w = jnp.zeros_like(uniform), to_normal(uniform)
        counted = jax.lax.fori_loop(1, _TERMS, one_more, (nothing, jnp.exp(-rate), nothing))[0]
        series = high + jnp.sqrt(high) * w + (1 / 3 + w**2 / 6)
        series -= (w / 36 + w**3 / 72) / jnp.sqrt(high)
        series += (w**4 / 270 + 7 * w**2 / 810 - 8 / 405) / high
        return jnp.where(rate < _HIGH_RATE, counted, jnp.floor(series).clip(0))

    def binomial(self, trials: Array, chance: Array) -> Array:
        return jax.random.binomial(self._next(), trials, chance)

    def multinomial(self, trials: Array, weights: Array) -> Array:
        return jax.random.multinomial(self._next(), trials, weights + jnp.finfo(float).tiny)

    def _next(self) -> jax.Array:
        self.key, key = jax.random.split(self.key)
        return key
