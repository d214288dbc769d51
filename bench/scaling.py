"""How time and memory depend on the population, and on the number of animals seen."""

import time

from bench import measure
from bench.cases import CASES

# Each mean makes about 250 of the animals seen.
_POPULATIONS = {1_000: -3.1, 100_000: -8.1}


def scaling() -> None:
    rows = []
    for method in "auto", "mcwm", "mcmh", "gimh":
        found = {total: measure.isolated(_by_total, total, method) for total in _POPULATIONS}
        for total, (seen, own) in found.items():
            ratio = own.seconds / found[1_000][1].seconds
            estimate = f"{own.median:,.0f} ({own.sd:,.0f})"
            rows.append(
                [method, f"{total:,}", str(seen), estimate, f"{own.seconds:.2f}", f"{ratio:.2f}"]
            )
    header = ["Method", "True N", "Seen", "Median (sd)", "s", "/ N = 1,000"]
    measure.show("By the size of the population", header, rows)

    rows = []
    for method in "auto", "mcwm":
        for total in 13_500, 135_000:
            seen, seconds, peak = measure.isolated(_by_seen, total, method)
            each = f"{seconds / seen * 1e3:.2f}"
            rows.append([method, f"{seen:,}", f"{seconds:.1f}", each, f"{peak:.2f}"])
    header = ["Method", "Seen", "s for 4 x 1,500 draws", "ms per animal", "Peak GB"]
    measure.show("By the number seen, with every parameter unknown", header, rows)


def _by_total(total: int, method: str) -> tuple[int, measure.Speed]:
    import jaxcr

    model = jaxcr.Closed(**CASES["scenario2"].settings)
    data = jaxcr.simulate(model, {"N": total, "x_mean": _POPULATIONS[total]}, occasions=5, seed=0)
    return len(data.counts), measure.fit_speed(model, data, method)


def _by_seen(total: int, method: str) -> tuple[int, float, float]:
    import jaxcr

    model = jaxcr.Closed("~ x")
    truth = {"N": total, "p_Intercept": 0, "p_x": 1, "x_mean": -1, "x_sd": 1}
    data = jaxcr.simulate(model, truth, occasions=5, seed=0)
    for seed in 0, 1:
        start = time.perf_counter()
        jaxcr.fit(model, data, method=method, draws=1_500, seed=seed, progress=False)
    return len(data.counts), time.perf_counter() - start, measure.peak_gigabytes()
