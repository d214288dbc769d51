"""Survival from the recaptures of marked animals. Its process is in `hmm/survival.py`."""

from dataclasses import dataclass, field

from jaxcr.hmm.model import Open


@dataclass(frozen=True, repr=False)
class CJS(Open):
    """Survival from the recaptures of marked animals (Cormack-Jolly-Seber).

    Args:
        phi, p: Formulas for the logits of survival and of capture, over the data's columns and
            `time`, `age` (occasions since marking), `group`, and the trends `Time` and `Age`, which
            are the time since the first occasion and since marking. Also `cohort` and `Cohort`,
            `transient` (just marked), `B` (caught last time) and `mixture`; random effects such as
            `(1 | time)`, and smooths such as `s(mass)`.
        heterogeneity: Which logit has a normal random effect for each animal: "p" (or True), "phi"
            or "both".
        age_classes: How many levels `age` has. The last holds all older animals.
        mixtures: How many classes `mixture` has; by default, 2.
        initial_age: The column of ages at marking, so that `age` and `Age` are true ages.
        age_in_occasions: Whether `Age` counts occasions instead, however far apart they are.
        covariates, independent_covariates: As in `Closed`, for columns that have missing values.
        intervals: The time from each occasion to the next. phi is then per unit of that time. By
            default they come from the data's dates, if it has any.
        typical_interval: The time over which phi's formula and the default priors hold. By
            default it is the median interval, so that the unit of time changes nothing.
        priors: A NumPyro distribution for any parameter.
        fixed: A known value for any parameter.

    Example:
        >>> data = jaxcr.read_histories("dipper.inp", groups=2)
        >>> jaxcr.fit(jaxcr.CJS(phi="~ time", p="~ group"), data, seed=1)
    """

    phi: str = "~ 1"
    p: str = "~ 1"
    heterogeneity: bool | str = False
    age_classes: int | None = None
    age_in_occasions: bool = field(default=False, kw_only=True)
    initial_age: str | None = field(default=None, kw_only=True)

    _title = "a Cormack-Jolly-Seber model"
    _source = ("Lebreton et al. 1992", "Ecological Monographs 62: 67-118")
