"""Integrated population models: as whole cold processes, and beside JAGS."""

import tempfile
import time
from pathlib import Path

from bench import measure, speed
from bench.cases import CASES, DATA
from bench.large import cold

_FOLDER = DATA / "joint"
_STEPS = {"shrikes": 50_000, "peregrines": 120_000}  # Of each of JAGS's chains
_NAMES = {
    "shrikes": ["phi", "rings_p", "young", "counts_sd"],
    "peregrines": [
        *("S_I(age == 0)", "S_I(age == 1)", "young_Intercept"),
        *("S_time_I(age == 0)_sd", "S_time_I(age == 1)_sd", "young_time_sd"),
        *("rings_r_Time", "counts_alpha"),
    ],
}


def whole() -> None:
    """The median of three processes that have no compiled programs."""
    with tempfile.TemporaryDirectory() as name:
        folder, voles = Path(name), CASES["voles"]
        voles.frame().to_csv(folder / "voles.csv", index=False)
        commands = {
            "NUTS on the voles": ["bench.peers.nuts", voles.peer_model, folder / "voles.csv"]
        }
        commands |= {name: ["bench.joint_fits", name, _FOLDER] for name in _NAMES}
        turns = [
            {k: cold(x, folder / f"{turn} {k}") for k, x in commands.items()} for turn in range(3)
        ]
    medians = {name: sorted(turn[name] for turn in turns)[1] for name in commands}
    unit = medians["NUTS on the voles"][0]
    rows = [
        [name, f"{seconds:.1f}", f"{seconds / unit:.2f}", f"{peak:.2f}", words * (name in _NAMES)]
        for name, (seconds, peak, words) in medians.items()
    ]
    measure.show("A whole process", ["Work", "s", "Units", "GB", "Least ESS; warnings"], rows)


def contest(name: str) -> None:
    """By the least ESS of the same parameters. jaxcr's time is that of a second fit, whole."""
    found = {"JAGS": measure.isolated(_jags, name), "jaxcr": measure.isolated(_jaxcr, name)}
    speed.compare(name, found, _NAMES[name][0])


def _jags(name: str) -> measure.Speed:
    from bench.peers import jags_joint

    return measure.speed(*getattr(jags_joint, name)(_FOLDER, _STEPS[name]))


def _jaxcr(name: str) -> measure.Speed:
    from bench.joint_fits import FITS

    FITS[name](_FOLDER)
    start = time.perf_counter()
    draws = FITS[name](_FOLDER).draws
    return measure.speed(measure.side_by_side(draws, _NAMES[name]), time.perf_counter() - start)
