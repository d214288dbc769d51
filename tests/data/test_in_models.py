"""What a reader found, or doubted, reaches the model, the fit, its file and the command line."""

import datetime
import shlex

import numpy as np
import pandas as pd
import pytest

import jaxcr
from jaxcr.cli import main
from jaxcr.results.plots.panels import shortened

WEEKS = [0, 1, 2, 6, 7]


@pytest.fixture(scope="module")
def log():
    model = jaxcr.CJS(intervals=np.diff(WEEKS))
    data = jaxcr.simulate(model, {"phi": 0.85, "p": 0.6}, occasions=5, releases=100, seed=1)
    animals, occasions = np.nonzero(np.repeat(data.histories, data.counts, axis=0))
    dates = [datetime.date(2024, 3, 4) + datetime.timedelta(7 * WEEKS[t]) for t in occasions]
    sexes = np.array(["F", "M", "U"])[animals % 3]
    return pd.DataFrame(
        {
            "Tag No.": animals,
            "Date": dates,
            "sex": sexes,
            "trap": [*map(chr, 65 + occasions + animals % 2)],
        }
    )


@pytest.fixture(scope="module")
def doubted(log):
    with pytest.warns(jaxcr.DataWarning):
        data = jaxcr.read_histories(log)
    with pytest.warns(jaxcr.FitWarning, match=r"missing=\['U'\]"):
        return jaxcr.fit(jaxcr.CJS(), data, seed=1, draws=1000)


def test_survival_is_over_the_gaps_between_dates(log, doubted):
    numbered = log.assign(Date=log["Date"].rank(method="dense")).rename(
        columns={"Date": "occasion"}
    )
    data = jaxcr.read_histories(numbered, missing="U")
    by_hand = jaxcr.fit(jaxcr.CJS(intervals=[1, 1, 4, 1]), data, seed=1, draws=1000)
    np.testing.assert_allclose(doubted.draws["phi"], by_hand.draws["phi"])
    assert "per 7 days" in str(doubted)


def test_even_intervals_are_questioned_where_the_dates_are_not(log):
    bound = jaxcr.CJS(intervals=7)._bind(jaxcr.read_histories(log, missing="U"))
    assert "by their dates the gaps are 1, 1, 4, 1" in " ".join(bound.warnings)


def test_a_column_that_changes_is_refused_only_in_a_formula(log):
    data = jaxcr.read_histories(log, missing="U")
    for kinds in {}, {"trap": "categorical"}:
        with pytest.raises(jaxcr.DataError, match=r"column 'trap'.*earlier row"):
            jaxcr.fit(jaxcr.CJS(p="~ trap", covariates=kinds), data)


def test_a_saved_fit_keeps_the_gaps_and_the_doubts(doubted, tmp_path):
    doubted.save(tmp_path / "fit.nc")
    again = jaxcr.load(tmp_path / "fit.nc")
    assert (again.data.intervals, again.warnings) == ((1, 1, 4, 1), doubted.data.warnings)


def test_damage_anywhere_in_a_saved_fit_is_found(doubted, tmp_path):
    doubted.save(path := tmp_path / "fit.nc")
    whole = path.read_bytes()
    places = [
        *np.linspace(8, len(whole) - 80, 200).astype(int),
        *range(len(whole) - 78, len(whole), 13),
    ]
    for place in places:
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 4]) + whole[place + 1 :])
        with pytest.raises(jaxcr.DataError, match="damaged"):
            jaxcr.load(path)


def test_the_flags_in_a_warning_settle_it(log, tmp_path, capsys):
    path = tmp_path / "log.csv"
    log.to_csv(path, index=False)
    assert main(["describe", str(path)]) == 0
    flags = ["--missing U"]
    errors = capsys.readouterr().err
    assert all(f"({flag})" in errors for flag in flags)
    assert main(["describe", str(path), *shlex.split(" ".join(flags)), "--period", "day"]) == 0
    shown = capsys.readouterr()
    assert (shown.err, "7, 7, 28, 7 (unit: day)" in shown.out) == ("", True)


def test_no_command_writes_over_a_file_that_is_not_its_own(doubted, tmp_path, capsys):
    doubted.save(tmp_path / "fit.nc")
    (table := tmp_path / "table.csv").write_text("parameter,my notes\n")
    command = ["report", str(tmp_path / "fit.nc"), "--csv", str(table)]
    assert (main(command), table.read_text()) == (2, "parameter,my notes\n")
    assert "--overwrite" in capsys.readouterr().err
    assert (main([*command, "--overwrite"]), main(command)) == (0, 0)
    table.write_text(table.read_text() + "my notes\n")
    assert main(command) == 2


def test_a_file_for_each_survey_on_the_command_line(write, capsys):
    files = [
        str(write(text, f"{k}.txt"))
        for k, text in enumerate(["a 1 1 A\nb 2 2 B\n", "A 0 0\n", "B 9 9\n"])
    ]
    for given in files[1:], [f"b={files[2]}", f"a={files[1]}"]:
        flags = [word for name in given for word in ("--detectors", name)]
        assert main(["describe", files[0], *flags, "--detector", "multi"]) == 0
        assert "2 detectors, 2 surveys" in capsys.readouterr().out


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::jaxcr.FitWarning")
def test_a_covariate_for_each_interval_belongs_to_the_interval_that_it_begins(write):
    rng = np.random.default_rng(1)
    snow = rng.normal(size=(600, 3))
    alive = np.cumprod(rng.random(snow.shape) < 1 / (1 + np.exp(-1 - 1.5 * snow)), axis=1)
    caught = alive * (rng.random(snow.shape) < 0.8)
    records = (
        f"1{''.join(map(str, y))} 1 {' '.join(map(str, x))};"
        for y, x in zip(caught, snow, strict=True)
    )
    data = jaxcr.read_histories(
        write("\n".join(records), "a.inp"), covariates=["snow1", "snow2", "snow3"]
    )
    slope = jaxcr.fit(jaxcr.CJS(phi="~ snow"), data, seed=1, draws=500).summary().loc["phi_snow"]
    assert abs(slope["mean"] - 1.5) < 3 * slope["sd"] < 0.6
    with pytest.raises(jaxcr.ModelError, match="for each interval"):
        jaxcr.fit(jaxcr.CJS(p="~ snow"), data)


def test_long_labels_stay_short_and_distinct():
    labels = [f"The northern part of the old water meadow, {x} bank" for x in ("left", "right")]
    labels += [
        f"Plot beside the river {x} from the mill and beyond the bridge" for x in ("up", "down")
    ]
    short = shortened(labels)
    assert len(set(short)) == 4
    assert max(len(line) for label in short for line in label.split("\n")) < 25


@pytest.mark.filterwarnings("ignore::jaxcr.FitWarning")
def test_long_labels_leave_the_panels_their_height():
    sites = ["Upper Blackwater meadow by the mill", "Lower Blackwater meadow by the weir"]
    table = pd.DataFrame(
        {"ch": ["110", "011", "101", "100"] * 2, "freq": 9, "group": np.repeat(sites, 4)}
    )
    figure = jaxcr.fit(jaxcr.Closed(), jaxcr.read_histories(table), seed=1, draws=100).plot()
    figure.draw_without_rendering()
    inches = [axes.get_position().size * figure.get_size_inches() for axes in figure.axes]
    assert np.min(inches) > 1.5
