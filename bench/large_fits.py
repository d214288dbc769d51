"""All that a user would run for each large model: `python -m bench.large_fits NAME FILE`."""

import sys
from pathlib import Path

import jaxcr

CHASE_INTERVALS = [1.5, 1, 1, 1, 1, 1, 1.5]


def study(name: str, file: Path) -> tuple[jaxcr.CJS | jaxcr.JollySeber | jaxcr.Multistate, object]:
    if name == "wolves":
        return jaxcr.CJS(phi="~ time", p="~ time"), jaxcr.read_histories(file)
    if name == "salmon":
        data = jaxcr.read_histories(file, groups=["adult", "jack"])
        return jaxcr.JollySeber(
            phi="~ group * time", p="~ group * time", intervals=CHASE_INTERVALS
        ), data
    if name == "geese":
        by_both = "~ state * time"
        return jaxcr.Multistate(by_both, by_both, psi="~ time"), jaxcr.read_histories(file)
    if name == "swallows":
        phi, p = "~ time + care + (1 | year) + (1 | family)", "~ year + Time + (1 | family)"
        return jaxcr.CJS(phi, p), jaxcr.read_histories(file)
    phi = "~ sex + weight + time" if name == "example" else "~ x + time"
    return jaxcr.CJS(phi=phi, p="~ time"), jaxcr.read_histories(file)


def fitted(name: str, file: Path) -> jaxcr.Fit:
    return jaxcr.fit(*study(name, file), seed=1, progress=False)


if __name__ == "__main__":
    fit = fitted(sys.argv[1], Path(sys.argv[2]))
    least = fit.summary()[["ess", "ess_tail"]].min(axis=None)
    print(fit, f"{least:,.0f}; {', '.join(own[:24] for own in fit.warnings) or 'none'}", sep="\n")
