"""Legitimate names, drawn from the readers' own words, are read as written or refused by name."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest

import jaxcr
from jaxcr.data.histories import fates
from jaxcr.data.tables import animals, margins, roles, unknowns
from tests.data.habits import pick


def words_in(*patterns):
    plain = re.sub(r"\\\w|\(\?\w\)", " ", " ".join(getattr(x, "pattern", x) for x in patterns))
    return sorted(set(re.findall("[a-z]{2,}", plain)))


WORDS = words_in(margins._LABEL, animals._NO_MARK, unknowns.UNKNOWN, *fates._OF_ANY.values())
WORDS += ["NB", "Key", "Source", "Note", "NA", "SD", "Total"] * 6
HEADERS = [x for k in ("freq", "state", "caught") for x in " ".join(roles.ROLES[k][:2]).split()]
HEADERS += ["length", "size", "age code", "status", "condition", "visits", "area", "multiplier"]


def names(rng, count):
    """Distinct, and all of one kind: a word and a number, a word, or two words."""
    word, case = pick(rng, WORDS), pick(rng, [str, str.title, str.upper])
    kind, others = rng.integers(3), rng.permutation(sorted({*map(str.lower, WORDS)}))
    if kind == 0:
        joint = pick(rng, ["-", " ", "_", ""])
        return np.array([f"{case(word)}{joint}{k + 1}" for k in range(count)])
    return np.array([case(x) + " Largo" * int(kind - 1) for x in others[:count]])


def values(rng, count):
    kinds = rng.integers(0, 9, count), rng.integers(0, 2, count), 150_000 + 20 * np.arange(count)
    return pick(rng, [*kinds, rng.choice(["AA", "Aa", "aa"], count)])


def attempt(read, write, *tables, causes):
    """None if it is refused, with a message that names one of the `causes`."""
    files = [write(own.to_csv(index=False), f"{k}.csv") for k, own in enumerate(tables)]
    with warnings.catch_warnings(action="ignore", category=jaxcr.DataWarning):
        try:
            return read(*files)
        except jaxcr.DataError as error:
            message = str(error)
    assert any(repr(cause) in message for cause in causes), message
    return None


def histories(rng, write):
    caught = rng.random((30, 5)) < 0.5
    caught[~caught.any(axis=1), 0] = True
    header, tags = pick(rng, HEADERS), names(rng, 30)
    table = pd.DataFrame({"site": np.sort(rng.choice(names(rng, 3), 30)), "tag": tags})
    table = table[pick(rng, [["site", "tag"], ["tag", "site"]])].assign(**{header: values(rng, 30)})
    if rng.random() < 0.5:
        whole = table.join(pd.DataFrame(caught * 1, columns=list("12345")).add_prefix("occ"))
    else:
        who, when = np.nonzero(caught)
        whole = table.iloc[who].assign(occasion=when + 1)
    data = attempt(jaxcr.read_histories, write, whole, causes=[header, "tag", "site"])
    if data is not None:
        assert (data.histories == caught).all()
        assert (data.counts == 1).all()
        assert data.left_out.empty
        assert data.covariates[header].nunique() == table[header].nunique()
    return data


def spatial(rng, write):
    x, y = np.indices((4, 4)).reshape(2, -1) * 100
    detectors = pd.DataFrame({"detector": names(rng, 16), "x": x, "y": y})
    who, when, where = np.nonzero(rng.random((20, 4, 16)) < 0.05)
    header = pick(rng, HEADERS[:9])
    columns = {"animal": names(rng, 20)[who], "occasion": when + 1}
    captures = pd.DataFrame(columns | {"detector": detectors["detector"].to_numpy()[where]})
    captures[header] = values(rng, 20)[who]

    def read(*files):
        return jaxcr.read_spatial(*files, detector="count")

    data = attempt(read, write, captures, detectors, causes=[header, "animal", "detector"])
    if data is not None:
        found = np.column_stack([pd.factorize(who)[0], when + 1, where, np.ones_like(who)])
        assert (data.captures.to_numpy() == found).all()
        assert data.detectors["detector"].tolist() == detectors["detector"].tolist()
    return data


def distances(rng, write):
    line, header = np.sort(np.r_[rng.integers(8, size=40), :9]), pick(rng, ["length", "count", "y"])
    columns = {"stratum": names(rng, 3)[line // 3], "transect": names(rng, 9)[line], "effort": 2}
    table = pd.DataFrame(columns).iloc[:, rng.integers(2) :]
    table["distance"] = np.where(line < 8, rng.uniform(0, 90, 49).round(1), np.nan)
    table[header] = np.where(line < 8, rng.integers(1, 9, 49), np.nan)
    data = attempt(jaxcr.read_distances, write, table, causes=["stratum", "transect"])
    if data is not None:
        assert (data.distances.tolist(), data.effort) == (table["distance"][:48].tolist(), 18)
    return data


@pytest.mark.parametrize("study", [histories, spatial, distances])
@pytest.mark.parametrize("seeds", [range(40), pytest.param(range(40, 400), marks=pytest.mark.long)])
def test_a_study_is_read_as_written_or_refused_with_its_cause(study, seeds, write):
    read = [study(np.random.default_rng(seed), write) is not None for seed in seeds]
    assert np.mean(read) > 0.5


@pytest.mark.long
def test_clean_tables_are_seldom_questioned():
    questioned = []
    for rng in np.random.default_rng(0).spawn(1000):
        count, occasions = rng.integers(15, 300), rng.integers(2, 61)
        alive = np.cumprod(rng.random((count, occasions)) < pick(rng, [1, 1, 0.9, 0.7]), axis=1)
        entry = rng.integers(occasions, size=count) * rng.integers(2)
        alive = np.array(
            [np.r_[[0] * k, own][:occasions] for k, own in zip(entry, alive, strict=True)]
        )
        caught = (alive * (rng.random(alive.shape) < rng.uniform(0.1, 0.7))).astype(int)
        caught[0] = 1
        caught = caught[caught.any(axis=1)]
        traits = {
            "sex": rng.choice(["F", "M"], len(caught)),
            "mass": rng.integers(20, 60, len(caught)),
        }
        who, when = np.nonzero(caught)
        table = pick(
            rng,
            [
                pd.DataFrame(caught, columns=range(1, occasions + 1))
                .add_prefix("y")
                .assign(**traits),
                pd.DataFrame({"ch": ["".join(map(str, row)) for row in caught], **traits}),
                pd.DataFrame({"tag": who + 101, "occasion": when + 1, "sex": traits["sex"][who]}),
            ],
        )
        try:  # A warning is an error here.
            data = jaxcr.read_histories(table)
        except (jaxcr.DataError, jaxcr.DataWarning) as error:
            questioned.append(str(error))
        else:
            assert np.array_equal(data.histories, caught)
    assert len(questioned) < 10, questioned
