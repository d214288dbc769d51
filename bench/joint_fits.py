"""All that a user would run for each integrated model: `python -m bench.joint_fits NAME FOLDER`.

The models are those of Schaub and Kéry (2022), chapters 5 and 12.
"""

import sys
from pathlib import Path

import jaxcr


def shrikes(folder: Path) -> jaxcr.Fit:
    data = {
        "rings": jaxcr.read_histories(folder / "woodchat-rings.csv"),
        "broods": jaxcr.read_broods(folder / "woodchat-broods.csv"),
        "counts": jaxcr.read_counts(folder / "woodchat-counts.csv"),
    }
    counts = jaxcr.Counts(
        stages=["first-year", "older"],
        survival=[[0, "phi[1]"], [0, "phi[1]"]],
        recruitment=[["young[first-year] / 2 * phi[0]", 0], ["young[older] / 2 * phi[0]", 0]],
        error="normal",
        noise=False,
    )
    rings = jaxcr.CJS("~ age", age_classes=2, initial_age="marked")
    parts = {"rings": rings, "broods": jaxcr.Productivity("~ mother"), "counts": counts}
    return jaxcr.fit(jaxcr.Joint(parts), data, seed=1, progress=False)


def peregrines(folder: Path) -> jaxcr.Fit:
    data = {
        "rings": jaxcr.read_histories(folder / "peregrine-recoveries.csv"),
        "broods": jaxcr.read_broods(folder / "peregrine-broods.csv"),
        "counts": jaxcr.read_counts(folder / "peregrine-counts.csv"),
    }
    counts = jaxcr.Counts(
        stages=["one", "two", "first", "older"],
        survival=[[0, "S[1] * (1 - alpha)", "S[1] * alpha", 0], *3 * [[0, 0, 0, "S[1]"]]],
        recruitment=2 * [[0, 0, 0, 0]] + 2 * [["young / 2 * S[0]", 0, 0, 0]],
        counted=["first", "older"],
        error="poisson",
        parameters={"alpha": "~ 1"},
    )
    by_age = "~ 0 + I(age == 0) + I(age == 1) + (0 + I(age == 0) | time) + (0 + I(age == 1) | time)"
    rings = jaxcr.DeadRecovery(by_age, "~ Time", age_classes=2)
    parts = {"rings": rings, "broods": jaxcr.Productivity("~ (1 | time)"), "counts": counts}
    return jaxcr.fit(jaxcr.Joint(parts), data, seed=1, progress=False)


FITS = {"shrikes": shrikes, "peregrines": peregrines}

if __name__ == "__main__":
    fit = FITS[sys.argv[1]](Path(sys.argv[2]))
    least = fit.summary()[["ess", "ess_tail"]].min(axis=None)
    print(fit, f"{least:,.0f}; {', '.join(own[:24] for own in fit.warnings) or 'none'}", sep="\n")
