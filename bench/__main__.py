"""Run the benchmarks, and print their tables as Markdown."""

import argparse
import os
import platform
import shutil
import time
import traceback
from functools import partial

import jax
import numpyro

import jaxcr
from bench import (
    costs,
    defaults,
    device,
    distance,
    everyday,
    formulas,
    intervals,
    joint,
    large,
    misidentified,
    model_sets,
    reading,
    rules,
    scaling,
    spatial,
    spatial_surveys,
    speed,
    studies,
    survival,
    waits,
)
from bench.cases import CASES, DATA

PARTS = {case: partial(speed.warm, case) for case in CASES if case != "walks"} | {
    "waits": waits.waits,
    "reviews": waits.reviews,
    "sets": model_sets.sets,
    "averages": model_sets.averages,
    "pairs": model_sets.pairs,
    "aicc": model_sets.beside_secr,
    "inflation": speed.inflation,
    "scaling": scaling.scaling,
    "rules": rules.rules,
    "studies": studies.studies,
    "replicates": studies.replicates,
    "large": large.large,
    "large-answers": large.large_answers,
    "everyday": everyday.everyday,
    "joint": joint.whole,
    "shrikes": partial(joint.contest, "shrikes"),
    "peregrines": partial(joint.contest, "peregrines"),
    "swallows": formulas.swallows,
    "directed": formulas.directed,
    "bears": spatial.bears,
    "wolverines": spatial.wolverines,
    "spatial-surveys": spatial_surveys.surveys,
    "national": spatial_surveys.national,
    "areas": spatial.areas,
    "dipper": partial(survival.contest, "dipper"),
    "geese": partial(survival.contest, "geese"),
    "animals": survival.animals,
    "weights": survival.weights,
    "ghosts": partial(misidentified.contest, "ghosts"),
    "snakes": partial(misidentified.contest, "snakes"),
    "crowds": misidentified.crowds,
    "defaults": defaults.defaults,
    "covariates": intervals.covariates,
    "buffers": intervals.buffers,
    "alarms": intervals.alarms,
    "clumps": distance.clumps,
    "surveys": distance.surveys,
    "gradients": costs.gradients,
    "programs": costs.programs,
    "reading": reading.reading,
    "device": device.device,
}
_SIMULATED = {
    *("scaling", "rules", "studies", "replicates", "areas", "animals", "reading"),
    *("weights", "snakes", "crowds", "device", "covariates", "buffers", "alarms", "clumps"),
    *("directed", "national", "defaults", "gradients", "programs", "averages", "pairs"),
}
_WITH_JAGS = {*CASES, "bears", "dipper", "geese", "swallows", "shrikes", "peregrines"} - _SIMULATED


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench", description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; by default, all")
    parser.add_argument("--quick", action="store_true", help="for device: small sizes")
    arguments = parser.parse_args()
    parts = arguments.parts or list(PARTS)
    if arguments.quick:
        if parts != ["device"]:
            parser.error("--quick is for the part device alone")
        PARTS["device"] = partial(device.device, quick=True)
    if unknown := set(parts) - set(PARTS):
        parser.error(f"there is no part {unknown.pop()!r}")
    if set(parts) - _SIMULATED and not DATA.is_dir():
        parser.error(f"there are no data in {DATA}; set JAXCR_DATA")
    if _WITH_JAGS & set(parts) and shutil.which("jags") is None:
        parser.error("JAGS is not installed; on Debian or Ubuntu, run: apt-get install jags")
    libraries = ", ".join(f"{x.__name__} {x.__version__}" for x in (jaxcr, jax, numpyro))
    print(f"{os.cpu_count()} cores, Python {platform.python_version()}, {libraries}")
    start = time.perf_counter()
    failed = [part for part in parts if not _completes(part)]
    print(f"\nThe run took {(time.perf_counter() - start) / 60:.0f} minutes.")
    if failed:
        raise SystemExit(f"These parts failed: {', '.join(failed)}.")


def _completes(part: str) -> bool:
    """One part's failure must not lose the hours that the others take."""
    start = time.perf_counter()
    try:
        PARTS[part]()
    except (Exception, SystemExit):
        traceback.print_exc()
        return False
    print(f"\n`{part}` took {time.perf_counter() - start:.0f} s.", flush=True)
    return True


if __name__ == "__main__":
    main()
