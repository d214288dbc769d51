"""The methods that follow gradients: Hamiltonian Monte Carlo in lockstep, and NUTS."""

import threading
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from jaxcr.contracts import Offers, offered
from jaxcr.contracts.marginal import Marginal
from jaxcr.errors import ModelError
from jaxcr.run import convergence
from jaxcr.run.accuracy import refine
from jaxcr.run.adaptation import Tuned, warm_up
from jaxcr.run.basins import Basins
from jaxcr.run.chains import Chains, Schedule, Starts, Trace, flat
from jaxcr.run.device import batched
from jaxcr.run.hardware import Scope, entering, scope
from jaxcr.run.method import ENOUGH, Method, Review, Setup, warmup_or
from jaxcr.run.mode import Mode
from jaxcr.run.pilot import Pilot, climber_for, is_large, run_pilot, survey
from jaxcr.run.search import Search

if TYPE_CHECKING:
    from jaxcr.samplers.hamiltonian import Hamiltonian

_WARMUP = 272  # The most paths of each chain, by default.
_RETRIES = 3  # With shorter steps, after divergences.
_SHORTER = 0.6
_SPARE_WORK = 30_000_000  # Of each chain. Cheap draws go on for so long, beyond what is enough.
_MOST_DRAWS = 5_000
_LEAST_BFMI = 0.3
_STUCK = 0.02  # The ESS, as a share of the draws, under which fixed paths have failed.


@dataclass(frozen=True)
class HMC(Method):
    """Hamiltonian Monte Carlo, with all chains in lockstep. It is exact.

    Args:
        target_acceptance: The share of paths to be accepted. A higher one takes shorter steps,
            which are slower, and less apt to diverge. By default the steps are shortened as needed.

    Example:
        >>> data = jaxcr.read_histories("voles.csv")
        >>> jaxcr.fit(jaxcr.Closed(), data, method=jaxcr.HMC(0.95), seed=1)
    """

    _name, _contract = "hmc", "marginal"
    _title: ClassVar[str] = "Hamiltonian Monte Carlo"
    _usual_acceptance: ClassVar[float] = 0.85

    target_acceptance: float | None = None

    def __post_init__(self) -> None:
        share = self.target_acceptance
        if share is not None and not (isinstance(share, Real) and 0.5 <= share < 1):
            raise ModelError(f"target_acceptance must be from 0.5 to under 1, not {share!r}.")

    @classmethod
    def _is_for(cls, offers: Offers) -> bool:
        return is_large(offered(offers.marginal))

    def _setup(self, offers: Offers, schedule: Schedule) -> Setup:
        target = offered(offers.marginal)
        if not is_large(target):
            return self._after(run_pilot(target, schedule), schedule)
        ahead = partial(self._compile, target, schedule, scope())
        compiling = threading.Thread(target=ahead, daemon=True)
        if not batched() and not target.rule:  # A rule may yet be refined, and change the program.
            compiling.start()
        target, search = survey(target, climber_for, schedule.rng)
        if compiling.is_alive():
            compiling.join()
        tuned = self._at_first(target, Basins.around(search), _near(search, schedule))
        return self._ready(warm_up(tuned, warmup_or(_WARMUP, schedule), schedule), schedule)

    def _after(self, pilot: Pilot, schedule: Schedule, reason: str = "") -> Setup:
        """From what a pilot has found."""
        tuned = self._at_first(pilot.target, pilot.basins, pilot.starts)
        return self._ready(warm_up(tuned, warmup_or(_WARMUP, schedule), schedule), schedule, reason)

    def _kind(self) -> "type[Hamiltonian]":
        from jaxcr.samplers.hamiltonian import Lockstep  # Importing BlackJAX starts the backend.

        return Lockstep

    def _at_first(self, target: Marginal, basins: Basins, starts: Starts) -> Tuned:
        acceptance = self.target_acceptance or self._usual_acceptance
        # The summaries are made anew with each record, so they need not be known.
        return Tuned.at_first(
            self._kind(), target, basins, starts._replace(rest=starts.rest[:, :0]), acceptance
        )

    def _compile(self, target: Marginal, schedule: Schedule, of_the_fit: Scope) -> None:
        """Take a step from nowhere in particular, while another thread looks for the mode."""
        size = target.space.size
        search = Search((Mode(np.zeros(size), np.zeros(0), np.eye(size), 0.0, True),))
        own = replace(schedule, rng=np.random.default_rng(0), progress=False)
        with entering(of_the_fit):  # Each thread has its own settings.
            tuned = self._at_first(target, Basins.around(search), _near(search, own))
            Chains(tuned.sampler(), tuned.starts, 0, own, "").compile()

    def _ready(
        self,
        tuned: Tuned,
        schedule: Schedule,
        reason: str = "",
        retries: int = _RETRIES,
        *,
        long_paths: bool = False,
    ) -> Setup:
        """With `long_paths`, draws will cost more than their tuning suggests, so none are spare."""
        again = partial(self._ready, schedule=schedule, reason=reason, long_paths=long_paths)

        def review(trace: Trace) -> Review:
            checked = refine(tuned.target, flat(trace.positions))
            going_on = tuned.from_the_ends_of(trace)
            if checked.target is not tuned.target:
                finer = replace(going_on, target=checked.target)
                return Review(again(finer, retries=retries))
            if trace.stats["diverging"].any() and retries and self.target_acceptance is None:
                better = going_on.with_metrics_from(tuned.slopes(trace))[0]
                shorter = replace(better, step_size=_SHORTER * tuned.step_size)
                return Review(again(shorter, retries=retries - 1))
            instead = self._instead(going_on, trace, schedule)
            if instead is not None:
                return Review(instead)
            details, warnings = _about_the_paths(trace)
            return Review(details=details, warnings=checked.warnings + warnings)

        leaps = tuned.path_length / tuned.step_size + 1
        is_cheap = not is_large(tuned.target) and not long_paths
        spare = is_cheap * _SPARE_WORK / (leaps * (tuned.target.work + 200))
        bent = "ridges straightened" if tuned.metrics[0].is_bent else ""
        return Setup(
            self._name,
            tuned.sampler(),
            tuned.starts,
            warmup=4,
            draws=int(min(spare, _MOST_DRAWS)),
            details=(self._title, tuned.target.rule, bent, reason),
            review=review,
            basins=tuned.basins,
            ess=ENOUGH,
        )

    def _instead(self, tuned: Tuned, trace: Trace, schedule: Schedule) -> Setup | None:
        """NUTS, if a long run shows that paths of one length do not cross this posterior."""
        chains, draws, _ = trace.positions.shape
        if draws < 2_000:
            return None
        ess = min(own.ess for own in convergence.check({"all": trace.positions})["all"])
        if ess > _STUCK * chains * draws:
            return None
        nuts = NUTS(self.target_acceptance)
        tuned = replace(tuned.with_metrics_from(tuned.slopes(trace))[0], kind=nuts._kind())
        reason = "chosen because paths in lockstep mixed poorly"
        return nuts._ready(tuned, schedule, reason, retries=1, long_paths=True)


@dataclass(frozen=True)
class NUTS(HMC):
    """The No-U-Turn sampler, which finds the length of each path as it goes. It is exact.

    Args:
        target_acceptance: As for `HMC`.

    Example:
        >>> method = jaxcr.NUTS(target_acceptance=0.99)  # For the method= of a fit
    """

    _name, _title, _usual_acceptance = "nuts", "No-U-Turn sampler", 0.9

    def _kind(self) -> "type[Hamiltonian]":
        from jaxcr.samplers.hamiltonian import NoUTurn

        return NoUTurn

    def _instead(self, tuned: Tuned, trace: Trace, schedule: Schedule) -> None:
        return None


def _near(search: Search, schedule: Schedule) -> Starts:
    """The chains take the modes in turn, and keep close: on a skewed one, a normal is too wide."""
    modes = [search.modes[chain % len(search.modes)] for chain in range(schedule.chains)]
    normals = schedule.rng.standard_normal((len(modes), len(modes[0].position)))
    positions = [
        mode.position + np.linalg.cholesky(mode.covariance) @ normal / 3
        for mode, normal in zip(modes, normals, strict=True)
    ]
    return Starts(np.array(positions), np.zeros((len(modes), 0)))


def _about_the_paths(trace: Trace) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Details and warnings. The BFMI is the share of the energy's variance that one path spans."""
    diverging, energy = trace.stats["diverging"], trace.stats["energy"]
    bfmi = np.min(np.mean(np.diff(energy) ** 2, axis=1) / (energy.var(axis=1) + 1e-300))
    details = (
        f"{trace.stats['n_steps'].mean():.0f} gradients a draw",
        f"{diverging.sum():.0f} divergences",
        f"energy BFMI {bfmi:.2f}",
    )
    warnings, advice = [], "more informative priors or a simpler model."
    if diverging.any():
        warnings.append(
            f"{diverging.sum():.0f} of {diverging.size:,} steps diverged, so part of the posterior "
            f"may be missed. Use method=jaxcr.NUTS(target_acceptance=0.99), {advice}"
        )
    if bfmi < _LEAST_BFMI and energy.shape[1] >= 100:
        warnings.append(
            f"The chains move slowly between levels of energy: the BFMI is {bfmi:.2f}, and should "
            f"be at least {_LEAST_BFMI}. The tails may be missed. Use {advice}"
        )
    return details, tuple(warnings)
