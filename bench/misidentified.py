"""The errors summed out, against the dynamic Markov basis; and a large study's memory."""

import time

from bench import measure
from bench.cases import DATA

_MOVES = 4, 16, 64  # The basis is judged at the best of these.
_PERIODS = ["first", "second", *["summer"] * 8]


def contest(case: str) -> None:
    methods = {f"dynamic basis, {moves} moves": moves for moves in _MOVES} | {"default": None}
    found = {name: measure.isolated(_speed, case, moves) for name, moves in methods.items()}
    best = max(own.rate for name, own in found.items() if methods[name])
    rows = []
    for name, own in found.items():
        figures = f"{own.seconds:.2f}", f"{own.ess:,.0f}", f"{own.rate:,.0f}"
        rows.append([name, f"{own.mean:.4g}, {own.sd:.3g}", *figures, f"{own.rate / best:.3g}"])
    header = ["Method", "Mean, sd", "s", "Least ESS", "ESS/s", "/ the best basis"]
    measure.show(f"After compilation: {case}", header, rows)


def crowds() -> None:
    rows = [measure.isolated(_large, case) for case in ("MtAlpha", "BandReadError")]
    header = ["Model", "Histories", "s, with compilation", "Least ESS", "Peak GB"]
    measure.show("2,000 animals on 15 occasions", header, rows)


def _speed(case: str, moves: int | None) -> measure.Speed:
    import jaxcr

    method = ("MarkovBasis", {"moves": moves}) if moves else "auto"
    if case == "ghosts":
        data = jaxcr.read_histories(DATA / "misid" / "ghosts.csv")
        model = jaxcr.MtAlpha(priors={"p": "Beta(1, 1)", "alpha": "Beta(9, 1)"})
        return measure.fit_speed(model, data, method, ["N", "alpha", "p"])
    truth = {"phi": [0.66, 1, *[0.93] * 7], "p": 0.346, "alpha": 8 / 9}
    design = {"releases": [61, 41, *[0] * 8], "occasion_covariates": {"period": _PERIODS}}
    data = jaxcr.simulate(jaxcr.BandReadError("~ time"), truth, occasions=10, seed=0, **design)
    model = jaxcr.BandReadError("~ 0 + period", "~ 0 + time", fixed={"alpha": 8 / 9})
    return measure.fit_speed(model, data, method, ["phi", "p"])


def _large(case: str) -> list[str]:
    import jaxcr

    model, truth = getattr(jaxcr, case)(validation=(90, 100)), {"p": 0.3, "alpha": 0.9}
    if case == "MtAlpha":
        data = jaxcr.simulate(model, truth | {"N": 2000}, occasions=15, seed=0)
    else:
        releases = [200] * 10 + [0] * 5
        data = jaxcr.simulate(model, truth | {"phi": 0.8}, occasions=15, releases=releases, seed=0)
    start = time.perf_counter()
    ess = jaxcr.fit(model, data, seed=1, progress=False).summary()["ess"].min()
    seconds, peak = time.perf_counter() - start, measure.peak_gigabytes()
    return [case, f"{data.counts.sum():,}", f"{seconds:.1f}", f"{ess:,.0f}", f"{peak:.2f}"]
