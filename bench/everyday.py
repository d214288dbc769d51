"""MARK's other everyday models on real files, by time: `python -m bench.everyday NAME` is one."""

import sys
import tempfile
from pathlib import Path

import pandas as pd

from bench import measure
from bench.cases import CASES, DATA

_NAMES = "robust", "voles", "ducks", "nests", "recoveries", "live and dead", "dippers"
_MORE = (
    "live and dead, by group",
    "voles, mixture",
    "nests, by age and habitat",
    "recoveries, by age",
)
_TIME = "~ time"


def everyday() -> None:
    """The median of three processes that have no compiled programs."""
    from bench.large import cold

    with tempfile.TemporaryDirectory() as name:
        folder, voles = Path(name), CASES["voles"]
        voles.frame().to_csv(folder / "voles.csv", index=False)
        commands = {
            "NUTS on the voles": ["bench.peers.nuts", voles.peer_model, folder / "voles.csv"]
        }
        commands |= {name: ["bench.everyday", name] for name in (*_NAMES, *_MORE)}
        rounds = [
            {name: cold(own, folder / f"{turn} {name}") for name, own in commands.items()}
            for turn in range(3)
        ]
    medians = {name: sorted(own[name] for own in rounds)[1] for name in commands}
    unit = medians.pop("NUTS on the voles")[0]
    rows = [[k, f"{s:.1f}", f"{s / unit:.2f}", words] for k, (s, _, words) in medians.items()]
    header = ["Work", "s", "Units", "Least ESS; warnings"]
    measure.show(f"A whole process; a unit is {unit:.1f} s", header, rows)


def study(name: str) -> tuple:
    import jaxcr

    def read(file: str, **options) -> object:
        return jaxcr.read_histories(DATA / file, **options)

    if name == "robust":
        return jaxcr.RobustDesign(_TIME, "~ period", _TIME, _TIME), read("open/robust.inp")
    if name.startswith("voles"):
        table = pd.read_csv(DATA / "open" / "mvole.csv").drop(columns="c25")
        data = jaxcr.read_histories(table, secondary=[5, 4, 5, 5, 5, 5])
        if name == "voles":
            return jaxcr.RobustDesign(_TIME, "~ period", _TIME, _TIME), data
        return jaxcr.RobustDesign(_TIME, "~ period + mixture", stay_away=None), data
    if name == "ducks":
        return jaxcr.KnownFate(_TIME), read("dead/blckduck.inp", covariates=4)
    if name.startswith("nests"):
        formula = _TIME if name == "nests" else "~ Time + Age + PpnGrass"
        return jaxcr.NestSurvival(formula, nesting_days=35), read("dead/mallard.txt")
    if name == "recoveries":
        return jaxcr.DeadRecovery(_TIME, _TIME), read("dead/brownadt.inp")
    if name == "recoveries, by age":
        ages = {"age_classes": 2, "initial_age": "ReleaseAge"}
        return jaxcr.DeadRecovery("~ age + time", "~ age", **ages), read("dead/brownie.csv")
    if name.startswith("live and dead"):
        formula = _TIME if name == "live and dead" else "~ group * time"
        return jaxcr.LiveDead(*[formula] * 4), read("dead/ld1.inp", groups=2)
    return jaxcr.Pradel(_TIME, _TIME, _TIME), read("open/dipper.inp", groups=2)


if __name__ == "__main__":
    import jaxcr

    fit = jaxcr.fit(*study(sys.argv[1]), seed=1, progress=False)
    least = fit.summary()[["ess", "ess_tail"]].min(axis=None)
    print(fit, f"{least:,.0f}; {', '.join(own[:24] for own in fit.warnings) or 'none'}", sep="\n")
