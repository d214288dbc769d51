"""A fit as text, and as plain data for JSON."""

import math
import textwrap
from typing import Any

import numpy as np
import pandas as pd

from jaxcr import markup
from jaxcr.results.answers import answers, rounded, unit_of
from jaxcr.results.posterior import Posterior

_WIDTH = 100
_MOST_EFFECTS, _MOST_CELLS = 10, 50


def report(fit: Posterior) -> str:
    """The answer, any warning, all the estimates, and then what was read and fitted."""
    summary = fit.summary()
    shown, folded = without_the_many(summary)
    parts = [
        headlines(fit),
        *(entry("Warning", warning) for warning in fit.warnings),
        [with_units(formatted(shown), fit).to_string(col_space=7), *folded],
        [line for title, texts in entries(fit).items() for line in entry(title, *texts)],
    ]
    return "\n\n".join("\n".join(lines) for lines in parts if lines)


def as_html(fit: Posterior) -> str:
    """The same, for a notebook."""
    shown, folded = without_the_many(fit.summary())
    return markup.for_a_notebook(
        markup.facts([("Estimates", headlines(fit)), *(("Warning", [x]) for x in fit.warnings)]),
        markup.table(with_units(formatted(shown), fit)),
        *(markup.text("p", line) for line in folded),
        markup.facts(entries(fit).items()),
    )


def headlines(fit: Posterior) -> list[str]:
    words, units = fit.model._answers(fit.data), units_of(fit)
    lines = answers(fit.summary(), words, units)
    if "mode" not in fit._stats:
        return lines
    modes = fit.modes().groupby("mode")
    lines.append(f"These span {len(modes)} modes of the posterior. fit.modes() has each in full:")
    for _, share in modes:
        chief = answers(share.droplevel("mode"), words, units)[1:2]
        lines.append("; ".join([f"{share['share'].iloc[0]:.0%} of the draws", *chief]))
    return lines


def without_the_many(summary: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
    """Without long runs of effects, nor the coefficients of smooths; and a line for each run."""
    names = pd.Series([str(row).partition("[")[0] for row in summary.index])
    counts = names.value_counts(sort=False)
    is_effect = counts.index.str.endswith("_effect")
    is_smooth = is_effect & counts.index.str.contains("_s(", regex=False)
    many = counts[is_smooth | (counts > np.where(is_effect, _MOST_EFFECTS, _MOST_CELLS))]
    lines = [
        f"{name}: {count:,} values, which are in the full summary" for name, count in many.items()
    ]
    return summary[~names.isin(many.index).to_numpy()], lines


def entries(fit: Posterior) -> dict[str, list[str]]:
    """What was done."""
    sizes = fit.draws.sizes
    run = f"{sizes['chain']} x {sizes['draw']:,} draws, seed {fit.seed}"
    if "replicate" in fit._provenance:
        run += f", data set {fit._provenance['replicate']} of many"
    stops = fit._provenance.get("extended")
    if stops:
        run += f", extended after {' and '.join(f'{stop:,}' for stop in stops)}"
    for name, rates in fit.acceptance().items():
        run += f"; {str(name).replace('_', ' ')} {rates.mean():.2f}"
    if fit._provenance.get("where"):
        run += f"; {fit._provenance['where']}"
    dispersed = [f"with an overdispersion of {fit.dispersion:.3g}"] * (fit.dispersion != 1)
    return {
        "Data": [fit.data._headline, *fit.data._notes],
        "Model": [fit.model._form(), *dispersed, *fit._provenance.get("notes", ())],
        "Priors": [f"{name}: {prior}" for name, prior in fit.priors.items()],
        "Method": [f"{fit.method}: {'; '.join(fit._details)}", run],
    }


def as_plain_data(fit: Posterior) -> dict[str, Any]:
    summary = fit.summary().to_dict(orient="index")
    return {
        "data": fit.data._headline,
        "notes": [*fit.data._notes, *fit._provenance.get("notes", ())],
        "model": {"family": type(fit.model).__name__, **fit.model._settings()},
        "priors": dict(fit.priors),
        "dispersion": fit.dispersion,
        "method": fit.method,
        "details": list(fit._details),
        "chains": fit.draws.sizes["chain"],
        "draws": fit.draws.sizes["draw"],
        "seed": fit.seed,
        "device": fit._provenance.get("device"),
        "summary": {
            name: {column: x if math.isfinite(x) else None for column, x in row.items()}
            for name, row in summary.items()
        },
        "warnings": list(fit.warnings),
    }


def entry(title: str, *paragraphs: str) -> list[str]:
    lines = [
        line
        for paragraph in paragraphs
        for line in textwrap.wrap(
            paragraph, _WIDTH - 9, break_long_words=False, break_on_hyphens=False
        )
    ]
    return [f"{title if place == 0 else '':<9}{line}" for place, line in enumerate(lines)]


def formatted(summary: pd.DataFrame) -> pd.DataFrame:
    rows = {str(name): rounded(str(name), row) for name, row in summary.iterrows()}
    return pd.DataFrame.from_dict(rows, orient="index")


def with_units(table: pd.DataFrame, fit: Posterior) -> pd.DataFrame:
    """With a last column of units, if any row has one."""
    by_name = units_of(fit)
    units = [by_name.get(row.partition("[")[0], "") for row in table.index]
    return table.assign(unit=units) if any(units) else table


def units_of(fit: Posterior) -> dict[str, str]:
    return {
        str(name): values.attrs.get("units") or unit_of(str(name))
        for name, values in fit.draws.items()
    }
