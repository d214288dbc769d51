"""Effective draws of N a second, and the wait from a cold start, against JAGS and NUTS."""

import subprocess
import sys
from pathlib import Path

from bench import measure
from bench.cases import CASES, DATA

PEERS = "JAGS", "NUTS", "textbook JAGS"  # The first two are marginalised by hand.
_LEAST_ESS = 200
METHODS = {
    "default": "auto",
    "default MCWM": "mcwm",
    "MCWM antithetic, K = 1000": ("MCWM", {"size": 1000, "rule": "antithetic"}),
    "the same, N in the chain": ("MCWM", {"size": 1000, "rule": "antithetic", "collapse": False}),
    "augmentation": "augmentation",
    "reversible jump": "rjmcmc",
    "the same, uniform jumps": ("RJMCMC", {"jump": "uniform"}),
}
CONTESTS = {
    "scenario1": ["default", "reversible jump", "the same, uniform jumps"],
    "scenario2": list(METHODS),
}


def warm(case: str) -> None:
    found = {}
    if CASES[case].peer_model:
        found["JAGS"] = measure.isolated(measure.jags_speed, case)
        found["NUTS"] = measure.isolated(measure.nuts_speed, case)
    if CASES[case].textbook_steps:
        found["textbook JAGS"] = measure.isolated(measure.textbook_speed, case)
    for name in CONTESTS.get(case, ["default"]):
        found[f"jaxcr {name}"] = measure.isolated(measure.jaxcr_speed, case, METHODS[name])
    compare(case, found)


def inflation() -> None:
    """The script prints its own table."""
    print("\n## How much MCWM widens the posterior of N on scenario1\n", flush=True)
    script = Path(__file__).parents[1] / "scripts" / "mcwm_inflation.py"
    file = DATA / "closed" / "scenario1.csv"
    subprocess.run([sys.executable, script, file, "--draws", "30000"], check=True)


def compare(case: str, found: dict[str, measure.Speed], first: str = "N") -> None:
    """A peer's rate is too uncertain for a ratio unless its ESS is at least `_LEAST_ESS`."""
    peers, rows = [found.get(name) for name in PEERS], []
    for program, own in found.items():
        ratios = [
            _figure(own.rate / peer.rate) if peer and min(peer.ess, own.ess) >= _LEAST_ESS else ""
            for peer in peers
        ]
        posterior = f"{own.median:.4g}, {own.mean:.5g}, {own.sd:.3g}"
        run = [f"{own.seconds:.2f}", f"{own.ess:,.0f}", _figure(own.rate)]
        rows.append([program, posterior, *run, *ratios])
    header = ["Program", f"{first}: median, mean, sd", "s", "ESS", "ESS/s"]
    header += [f"/ {name}" for name in PEERS]
    measure.show(f"After compilation: {case}", header, rows)


def _figure(number: float) -> str:
    """Three significant figures."""
    return f"{float(f'{number:.3g}'):,.0f}" if number >= 100 else f"{number:.3g}"
