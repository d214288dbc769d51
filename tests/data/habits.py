"""Random studies, written down with the habits of field workers mixed at random."""

import csv
import datetime
import io
from collections import Counter
from typing import NamedTuple

import numpy as np

ANIMAL = ["animal", "Tag No.", "Ring No", "PIT tag", "Individual", "ID", "ear_tag", "Band #"]
ANIMAL += ["ANIMAL_ID", "tagID", "Vole ID", "Bicho"]
DATE = ["date", "Capture Date", "DATE", "Date caught", "Day", "Trapping date", "Quando"]
OCCASION = ["occasion", "Visit", "Night", "Occ.", "Occasion no.", "SO", "Check"]
DATE_FORMS = ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%y-%m-%d", "%b %d, %Y", "%d-%b-%y"]
DATE_FORMS += ["%A %d %B %Y", "%Y%m%d", "%Y/%m/%d", "serial"]
MARKS = [("1", "0"), ("1", ""), ("X", ""), ("Y", "N"), ("yes", "no"), ("TRUE", "FALSE"), ("x", "-")]


class Study(NamedTuple):
    caught: np.ndarray
    sexes: list  # None where it is unknown.
    masses: list
    days: list

    @property
    def animals(self):
        histories = ("".join(map(str, row)) for row in self.caught)
        return Counter(zip(histories, self.sexes, self.masses, strict=True))

    @property
    def gaps(self):
        return np.diff([day.toordinal() for day in self.days])


class Sheet(NamedTuple):
    rows: list
    dated: bool
    causes: list  # Words by which a message would name each habit that may be in doubt.

    def text(self, rng):
        separator = pick(rng, ",;\t")
        decimal = "," if separator == ";" else "."
        rows = [
            [str(x).replace(".", decimal) if isinstance(x, float) else x for x in row]
            for row in self.rows
        ]
        csv.writer(file := io.StringIO(), delimiter=separator).writerows(rows)
        return file.getvalue()


def pick(rng, choices):
    return choices[rng.integers(len(choices))]


def random_study(rng):
    occasions = rng.integers(3, 8)
    caught = (rng.random((rng.integers(50, 120), occasions)) < rng.uniform(0.3, 0.6)).astype(int)
    caught = caught[caught.any(axis=1)]
    sexes = [None if rng.random() < 0.1 else pick(rng, "FM") for _ in caught]
    masses = [None if rng.random() < 0.1 else float(round(rng.normal(40, 5))) for _ in caught]
    gaps = np.full(occasions, pick(rng, [1, 7]))
    gaps = gaps if rng.random() < 0.5 else rng.integers(1, 9, occasions)
    start = datetime.date(2015, 1, 1) + datetime.timedelta(int(rng.integers(3000)))
    days = [start + datetime.timedelta(int(k)) for k in np.cumsum(gaps)]
    return Study(caught, sexes, masses, days)


def written(study, rng, habits=True):
    def habit(chance=0.25):
        return habits and rng.random() < chance

    def either(choices):
        return pick(rng, choices) if habits else choices[0]

    sex, mass = either(["", "NA", "U", "?", "unk"]), either(["", "NA", "-999", "?", "-9999.0"])
    causes = ["'sex'"] * (sex not in ("", "NA")) + ["'mass'"] * (mass not in ("", "NA"))
    traits = [
        [own_sex or sex, mass if own_mass is None else f"{own_mass:g}"]
        for own_sex, own_mass in zip(study.sexes, study.masses, strict=True)
    ]
    form = pick(rng, [_log, _log, _wide, _tally])
    header, body, dated = form(study, traits, rng, habit, either, causes)
    if habit():
        blanks = [""] * (len(header) - 2)
        body.append([pick(rng, ["Total", "TOTAL", "Totals:"]), str(len(body)), *blanks])
    if habit():
        body += [
            [],
            [pick(rng, ["* trap 4 flooded", "Note: rain on 2 nights", "Entered by the crew"])],
        ]
    above = [["Meadow voles"], []] if habit() and len(header) > 2 else []
    units = [[("(g)" if name == "mass" else "") for name in header]] if habit(0.1) else []
    return Sheet([*above, header, *units, *body], dated, causes)


def dated_as(day, form):
    return str(day.toordinal() - 693_594) if form == "serial" else day.strftime(form)


def _log(study, traits, rng, habit, either, causes):
    animal, dated, form = either(ANIMAL), rng.random() < 0.7, either(DATE_FORMS)
    when, nightly = either(DATE if dated else OCCASION), dated and form != "serial" and habit(0.2)
    stripped, rows = habit(0.15), []
    for occasion, row in np.argwhere(study.caught.T):
        time = str(occasion + 1)
        if dated:
            moment = datetime.datetime.combine(study.days[occasion], datetime.time(21))
            moment += datetime.timedelta(minutes=int(rng.integers(420)))
            time = (
                moment.strftime(f"{form} %H:%M")
                if nightly
                else dated_as(study.days[occasion], form)
            )
        name = str(row + 1) if stripped and occasion % 2 else f"{row + 1:03}"
        rows.append([name, time, *traits[row]])
    if habit():
        rows += [
            [pick(rng, ["unmarked", "?", "", "no tag"]), rows[-1][1], "", ""] for _ in range(4)
        ]
    header = [animal, when, "sex", "mass"]
    if habit():
        header += ["Trap", "Notes"]
        rows = [[*row, f"T{rng.integers(30)}", pick(rng, ["", "torn ear, wet"])] for row in rows]
    if animal != "ID" and habit():
        header, rows = ["ID", *header], [[str(k + 1), *row] for k, row in enumerate(rows)]
    causes += [repr(animal), repr(when), "columns="]
    return header, rows, dated


def _wide(study, traits, rng, habit, either, causes):
    (yes, no), count = either(MARKS), len(study.days)
    dated, stem = habit(0.35), either(["y", "Night ", "occ_", "", "201"])
    form = either(DATE_FORMS[:-3])
    names = [dated_as(day, form) if dated else f"{stem}{k + 1}" for k, day in enumerate(study.days)]
    if not dated and habit(0.15):
        names = ["Marked", *(f"Recap{k + 1}" for k in range(count - 1))]
    elif habit(0.15):
        names[-1] += "*"
    split, rows = habit(0.15), []
    for row, history in enumerate(study.caught):
        early = history * (np.arange(count) <= history.argmax())
        for part in [early, history - early] if split and history.sum() > 2 else [history]:
            rows.append([f"V{row}", *(yes if x else no for x in part), *traits[row]])
    header = [either(ANIMAL[:-1]), *names, "sex", "mass"]
    if habit() and not split:
        header.append(pick(rng, ["Count", "n", "Total"]))
        rows = [[*row, str(own.sum())] for row, own in zip(rows, study.caught, strict=True)]
    causes += ["'Marked'", "'Count'", repr(header[0]), "day and month", "day/month"]
    return header, rows, dated


def _tally(study, traits, rng, habit, either, causes):
    joint, frequency = either(["", "", ","]), either(["freq", "n", "Count", "No. of animals", "N"])
    histories = (joint.join(map(str, row)) for row in study.caught)
    tallies = Counter((history, *own) for history, own in zip(histories, traits, strict=True))
    causes.append(repr(frequency))
    rows = [[*key, str(count)] for key, count in tallies.items()]
    return [either(["ch", "Capture history", "History"]), "sex", "mass", frequency], rows, False


class Survey(NamedTuple):
    places: np.ndarray  # In metres.
    effort: np.ndarray
    captures: list  # Animal, occasion from 0, and detector.


def random_survey(rng):
    places = (np.argwhere(np.ones((4, 4))) * 800 + rng.integers(0, 99, (16, 2))) + np.array(
        [5e5, 4e6]
    )
    days = rng.integers(6, 15)
    starts, ends = rng.integers(0, 3, 16), days - rng.integers(0, 3, 16)
    starts[0], ends[0] = 0, days
    effort = (starts[:, None] <= np.arange(days)) & (np.arange(days) < ends[:, None])
    seen = (rng.random((20, 16, days)) < 0.02) & effort
    seen[0, 0] = True
    return Survey(places, effort.astype(float), [(a, t, d) for a, d, t in np.argwhere(seen)])


def written_survey(survey, rng, habits=True):
    """The sheets of captures and of detectors."""

    def either(choices):
        return pick(rng, choices) if habits else choices[0]

    axes = [
        ("x", "y"),
        ("X_COORD", "Y_COORD"),
        ("Easting (km)", "Northing (km)"),
        ("utm_x", "utm_y"),
    ]
    (x, y), animal = either([*axes, ("X_UTM", "Y_UTM"), ("x_km", "y_km")]), either(ANIMAL)
    name = either(["detector", "LOC_ID", "Station", "Trap No.", "Camera", "TrapID"])
    scale, count = 1000 if "km" in x else 1, survey.effort.shape[1]
    start = datetime.date(2020, 1, 1) + datetime.timedelta(int(rng.integers(900)))
    days, form = [start + datetime.timedelta(k) for k in range(count)], either(DATE_FORMS)
    style = either(["effort", "", "X", "Day ", "usage", "dates", "headed"])
    headers, uses = [f"{style}{k + 1}" for k in range(count)], survey.effort.astype(int).tolist()
    if style == "usage":
        headers, uses = ["usage"], [["".join(map(str, row))] for row in uses]
    elif style == "headed":
        headers = [day.isoformat() for day in days]
    elif style == "dates":
        headers = either(
            [["Deployed", "Retrieved"], ["Date set", "Date removed"], ["Start", "End"]]
        )
        uses = [[dated_as(days[k], form) for k in np.flatnonzero(row)[[0, -1]]] for row in uses]
    detectors = [[name, x, y, *headers]]
    detectors += [[f"c{k}", *(survey.places[k] / scale), *own] for k, own in enumerate(uses)]
    dated = habits and rng.random() < 0.5
    when = either(DATE if dated else OCCASION)
    rows = [
        [f"a{a}", dated_as(days[t], form) if dated else t + 1, f"c{d}"]
        for a, t, d in survey.captures
    ]
    if habits and rng.random() < 0.3:
        rows.append(["unknown", *rows[0][1:]])
    if habits and rng.random() < 0.3:
        rows += [["Total", len(rows), ""], [], ["Note: two cameras were stolen"]]
    causes = [repr(animal), repr(when), "columns=", "day and month", "day/month"]
    return Sheet([[animal, when, name], *rows], dated, causes), Sheet(detectors, False, [])
