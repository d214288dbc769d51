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
from jaxcr.inference import convergence, policy
from jaxcr.inference.accuracy import refine
from jaxcr.inference.chains import Chains, Schedule, Starts, Trace, flat
from jaxcr.inference.hardware import Scope, entering, scope
from jaxcr.inference.hmc.adaptation import Tuned, warm_up
from jaxcr.inference.hmc.many_levels import with_many_levels
from jaxcr.inference.hmc.ridge_transform import Probe
from jaxcr.inference.method import Attempts, Method, Review, Setup, first_of, warmup_or
from jaxcr.inference.modes.multistart import Search
from jaxcr.inference.modes.newton import Mode
from jaxcr.inference.modes.partition import Basins
from jaxcr.inference.pilot import Pilot, climber_for, is_large, run_pilot, survey
from jaxcr.inference.progress import Progress
from jaxcr.samplers.diagonal import Diagonal
from jaxcr.samplers.self_tuning import WINDOW_ENDS

if TYPE_CHECKING:
    from jaxcr.samplers.hamiltonian import Hamiltonian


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
            return first_of(self._after(run_pilot(target, schedule), schedule))
        if (start := with_many_levels(target, schedule)) is not None:
            return first_of(self._attempts(self._at_first(target, *start), schedule))
        ahead = partial(self._compile, target, schedule, scope())
        compiling = threading.Thread(target=ahead, daemon=True)
        if not (schedule.is_stacked or target.rule):  # A finer rule would change the program.
            compiling.start()
        target, search = survey(target, climber_for, schedule)
        if compiling.is_alive():
            compiling.join()
        tuned = self._at_first(target, Basins.around(search), _near(search, schedule))
        return first_of(self._attempts(tuned, schedule))

    def _after(self, pilot: Pilot, schedule: Schedule, reason: str = "") -> Attempts:
        """From what a pilot has found."""
        return self._attempts(
            self._at_first(pilot.target, pilot.basins, pilot.starts), schedule, reason
        )

    def _attempts(self, tuned: Tuned, schedule: Schedule, reason: str = "") -> Attempts:
        """Tune, sample and judge. There is always a last verdict, so it never returns."""
        is_plain = len(tuned.metrics) == 1 and tuned.target.space.size <= policy.MANY_LEVELS
        if schedule.is_stacked and schedule.warmup is None and is_plain:
            usual = self._paths(tuned, reason, has_spare=True)
            trace = yield replace(usual, sampler=tuned.self_tuning(), warmup=int(WINDOW_ENDS[-1]))
            tuned = tuned.with_step_size_from(trace)
            may_have_ridge = tuned.is_cramped
        else:
            tuned = yield from warm_up(tuned, warmup_or(policy.HMC_WARMUP, schedule), schedule)
            trace, may_have_ridge = (yield self._paths(tuned, reason, has_spare=True)), False
        method, retries = self, policy.RETRIES
        while True:
            checked = refine(tuned.target, flat(trace.positions))
            going_on = tuned.from_the_ends_of(trace)
            if checked.target is not tuned.target:
                better = going_on.with_metrics_from(tuned.slopes(trace))[0]
                tuned = replace(better, target=checked.target, probe=Probe(checked.target))
            elif may_have_ridge:
                better, may_have_ridge = going_on.with_metrics_from(tuned.slopes(trace))[0], False
                tuned = yield from warm_up(better, policy.HMC_WARMUP, schedule)
            elif trace.stats["diverging"].any() and retries and self.target_acceptance is None:
                better = going_on.with_metrics_from(tuned.slopes(trace), has_failed=True)[0]
                tuned, retries = (
                    replace(better, step_size=policy.SHORTER * tuned.step_size),
                    retries - 1,
                )
            elif not isinstance(method, NUTS) and _mixes_poorly(trace):
                method, retries = NUTS(self.target_acceptance), 1
                reason = "chosen because paths in lockstep mixed poorly"
                better = going_on.with_metrics_from(going_on.slopes(trace), has_failed=True)[0]
                tuned = replace(better, kind=method._kind())
            else:
                details, warnings = _about_the_paths(trace)
                trace = yield Review(None, details, checked.warnings + warnings)
                continue
            # NUTS's draws cost more than the tuning of other paths suggests.
            trace = yield method._paths(tuned, reason, has_spare=method is self)

    def _kind(self) -> "type[Hamiltonian]":
        from jaxcr.samplers.hamiltonian import Lockstep  # Importing BlackJAX starts the backend.

        return Lockstep

    def _at_first(
        self, target: Marginal, basins: Basins, starts: Starts, diagonal: Diagonal | None = None
    ) -> Tuned:
        acceptance = self.target_acceptance or self._usual_acceptance
        # The summaries are made anew with each record, so they need not be known.
        return Tuned.at_first(
            self._kind(),
            target,
            basins,
            starts._replace(rest=starts.rest[:, :0]),
            acceptance,
            diagonal,
        )

    def _compile(self, target: Marginal, schedule: Schedule, of_the_fit: Scope) -> None:
        """Take a step from nowhere in particular, while another thread looks for the mode."""
        size = target.space.size
        search = Search((Mode(np.zeros(size), np.zeros(0), np.eye(size), 0.0, True),))
        quiet = replace(schedule, rng=np.random.default_rng(0), progress=Progress())
        with entering(of_the_fit):  # Each thread has its own settings.
            tuned = self._at_first(target, Basins.around(search), _near(search, quiet))
            Chains(tuned.sampler(), tuned.starts, 0, quiet, "").compile()

    def _paths(self, tuned: Tuned, reason: str, has_spare: bool) -> Setup:
        work = (tuned.path_length / tuned.step_size + 1) * (tuned.target.work + 200)
        spare = policy.SPARE_WORK / work if has_spare and not is_large(tuned.target) else 0
        bent = "ridges straightened" if tuned.metrics[0].is_bent else ""
        scaled = "levels scaled one by one, with no search for modes" if tuned.diagonal else ""
        return Setup(
            self._name,
            tuned.sampler(),
            tuned.starts,
            warmup=4,
            draws=int(min(spare, policy.MOST_SPARE)),
            details=(self._title, tuned.target.rule, bent, scaled, reason),
            basins=tuned.basins,
            ess=policy.ENOUGH,
        )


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


def _mixes_poorly(trace: Trace) -> bool:
    """Whether a long run shows that paths of one length do not cross this posterior."""
    chains, draws, _ = trace.positions.shape
    if draws < policy.TO_SHOW_STUCK:
        return False
    ess = min(check.ess for check in convergence.check({"all": trace.positions})["all"])
    return ess <= policy.STUCK * chains * draws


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
    if bfmi < policy.LEAST_BFMI and energy.shape[1] >= 100:
        warnings.append(
            f"The chains move slowly between levels of energy: the BFMI is {bfmi:.2f}, and should "
            f"be at least {policy.LEAST_BFMI}. The tails may be missed. Use {advice}"
        )
    return details, tuple(warnings)
