"""No mix of habits is misread in silence, and the advice in the messages leads to the truth."""

import ast
import re
import warnings
from collections import Counter

import numpy as np
import pandas as pd
import pytest

import jaxcr
from tests.data import habits

STUDIES = 30
ADVICE = re.compile(r"\b([a-z_]+)=(\{[^{}]*\}|\[[^\[\]]*\]|'[^']*'|[0-9]+\b)")


def attempt(read, arguments):
    """The data or None, and the messages."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            data = read(**arguments)
        except jaxcr.DataError as error:
            return None, [str(error)]
    assert [str(warning.message) for warning in caught] == list(data.warnings)
    return data, list(data.warnings)


def merged(arguments, name, value):
    """As a user would add to an argument that they had given already."""
    earlier = arguments.get(name)
    if name == "missing":
        earlier, value = ({"": x} if isinstance(x, list) else x or {} for x in (earlier, value))
        value = {key: earlier.get(key, []) + value.get(key, []) for key in earlier | value}
    elif isinstance(earlier, dict):
        value = earlier | value
    return arguments | {name: value}


def advice_leads_to(is_right, read, arguments, headers, steps=6):
    data, messages = attempt(read, arguments)
    if not messages:
        return is_right(data)
    for name, text in ADVICE.findall(messages[0]) if steps else ():
        value = ast.literal_eval(text)
        if name == "columns":  # The user knows which header is meant.
            value = {k: headers.get(k) if "header" in str(x) else x for k, x in value.items()}
        further = merged(arguments, name, value)
        if further != arguments and advice_leads_to(is_right, read, further, headers, steps - 1):
            return True
    return False


def check(is_right, read, causes, headers, clean):
    data, messages = attempt(read, {})
    if clean:
        assert not messages
    for message in messages:
        assert any(cause in message for cause in causes), message
    assert is_right(data) if not messages else advice_leads_to(is_right, read, {}, headers), (
        messages
    )


@pytest.mark.long
@pytest.mark.parametrize("clean", [True, False])
def test_histories(write, clean):
    for seed in range(STUDIES * (1 if clean else 4)):
        rng = np.random.default_rng(seed)
        study = habits.random_study(rng)
        sheet = habits.written(study, rng, habits=not clean)
        path = write(sheet.text(rng), f"study{seed}.csv")

        def is_right(data, study=study, sheet=sheet):
            covariates, found = data.covariates, Counter()
            for k, history in enumerate(data.histories):
                traits = (
                    None if pd.isna(x := covariates[name][k]) else x for name in ("sex", "mass")
                )
                found["".join(map(str, history)), *traits] += data.counts[k]
            gaps = np.array(data.intervals or np.diff(data.occasions))
            wanted = study.gaps if sheet.dated else np.ones(len(study.gaps))
            same_gaps = len(gaps) == len(wanted) and np.allclose(gaps / gaps[0], wanted / wanted[0])
            return found == study.animals and same_gaps and data.sampled.all()

        headers = {"animal": "Bicho", "occasion": "Quando"}
        cells = {cell for row in sheet.rows[:3] for cell in row}
        headers["animal"] = next((x for x in habits.ANIMAL[::-1] if x in cells), None)
        headers["occasion"] = next((x for x in habits.DATE + habits.OCCASION if x in cells), None)
        read = lambda path=path, **arguments: jaxcr.read_histories(path, **arguments)  # noqa: E731
        check(is_right, read, sheet.causes, headers, clean)


@pytest.mark.long
@pytest.mark.parametrize("clean", [True, False])
def test_spatial_captures(write, clean):
    for seed in range(STUDIES * (1 if clean else 2) // 2):
        rng = np.random.default_rng(seed)
        survey = habits.random_survey(rng)
        sheets = habits.written_survey(survey, rng, habits=not clean)
        paths = [write(sheet.text(rng), f"survey{seed}-{k}.csv") for k, sheet in enumerate(sheets)]

        def is_right(data, survey=survey):
            names = data.animals["animal"].str[1:].astype(int)
            found = {(names[a], t - 1, d) for a, t, d, _ in data.captures.to_numpy()}
            places = data.detectors[["x", "y"]].to_numpy() * {"m": 1, "km": 1000}[data.unit]
            same = found == set(survey.captures) and np.allclose(places, survey.places, rtol=1e-9)
            return same and np.array_equal(data.effort, survey.effort)

        def read(paths=paths, **arguments):
            return jaxcr.read_spatial(*paths, **{"detector": "proximity", **arguments})

        headers = dict(zip(("animal", "occasion", "detector"), sheets[0].rows[0], strict=True))
        check(is_right, read, sheets[0].causes, headers, clean)
