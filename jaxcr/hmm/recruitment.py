"""When unmarked animals enter an open population. Arrays begin with the step."""

from types import ModuleType

from jaxcr.parameters.arrays import Array, Scalar, Values

_ALL = 1 - 1e-6


def entry_shares(
    log_phi: Array, log_f: Array, gaps: Array, xp: ModuleType, removed: Scalar = 0.0
) -> Array:
    """The share that enters on each occasion, from each interval's rates per unit of time.

    With f recruits for each animal alive, they are as 1, f, f (phi + f), f (phi + f)^2, ...
    (Pradel 1996). A share of the population is `removed` at the start of each interval, and
    recruits no more.
    """
    log_survival, log_growth = gaps * log_phi, gaps * xp.logaddexp(log_phi, log_f)
    log_steps = log_growth + xp.log1p(-xp.minimum(removed, _ALL))
    first = xp.zeros_like(log_steps[:1])
    log_sizes = xp.concatenate([first, xp.cumsum(log_steps, axis=0)])
    are_new = xp.concatenate([first + 1, first - xp.expm1(log_survival - log_growth)])
    entries = are_new * xp.exp(log_sizes - log_sizes.max(axis=0))
    return entries / entries.sum(axis=0)


def waiting_chances(shares: Array, xp: ModuleType) -> Values:
    """From the share that enters at each step, to the chance for one that is still waiting."""
    later = xp.concatenate([xp.cumsum(shares[:0:-1], axis=0)[::-1], xp.zeros_like(shares[:1])])
    waiting = xp.maximum(shares + later, 1e-15)
    return {"entry": shares / waiting, "1 - entry": later / waiting}
