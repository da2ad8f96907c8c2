"""Headers, units, totals and labels: each table is read exactly, or refused by name."""

import ast
import io
import re
import warnings

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from cocojax import InputError, RunWarning, read_table, read_tables
from cocojax.adversaries import Table
from cocojax.cli.main import main
from cocojax.tables import files
from tests.tables.test_reading import written

VALUES = [[0.2, 0.7], [0.4, 0.1]]
BARE = "0.2,0.7\n0.4,0.1\n"
DATED = "2026-03-01,0.2,0.7\n2026-03-02,0.4,0.1\n"


@pytest.mark.parametrize(
    ("content", "names"),
    [
        ("eps=0.1,eps=0.3\n" + BARE, ["eps=0.1", "eps=0.3"]),
        ("7203.T,5d\n" + BARE, ["7203.T", "5d"]),
        ("+/-,$\n" + BARE, ["+/-", "$"]),
        ("when,3,9\n" + DATED, ["3", "9"]),
        ("when,0.3,AAPL\n" + DATED, ["0.3", "AAPL"]),
        (",0.3,0.9\nMon,0.2,0.7\nTue,0.4,0.1\n", ["0.3", "0.9"]),
        ('"0.3","0.9"\n' + BARE, ["0.3", "0.9"]),
        ("\x85,b\n" + BARE, ["\x85", "b"]),
        ("a,b\n20%,70 %\n40%,10%\n", ["a", "b"]),
        ("a;b\n20,0%;70%\n40%;10,0%\n", ["a", "b"]),
        ("on,a,b\n5-Jan,0.2,0.7\n6-Jan,0.4,0.1\n", ["a", "b"]),
        ("a,b\n" + BARE + "Source: ONS, 2026\n* provisional\n", ["a", "b"]),
        ("a;b\n0,2;0,7\n0,4;0,1\n\nQuelle: Tabelle 1\nStand: 2026\n", ["a", "b"]),
        ("Year,Month,Day,a,b\n2026,3,1,0.2,0.7\n2026,3,2,0.4,0.1\n", ["a", "b"]),
        ("a,b,Time (ms)\n0.2,0.7,0.5\n0.4,0.1,0.75\n", ["a", "b"]),
    ],
)
def test_ordinary_forms(saved, content, names):
    for options in ({}, {"header": True}):
        table = read_table(saved(content), **options)
        assert (list(table), table.values.tolist()) == (names, VALUES)


@pytest.mark.parametrize(
    "top",
    ["a,b\nEUR,EUR\n", "a,b\n[m],[s]\n", "a,b\nkg,kWh\n", "Costs, in May\na,b\n", "x,y\n\na,b\n"],
)
def test_a_second_row_of_words_is_skipped_with_a_warning(saved, top):
    with pytest.warns(RunWarning, match=r"row \d: .* was skipped"):
        table = read_table(saved(top + BARE))
    assert (list(table), table.values.tolist()) == (["a", "b"], VALUES)


@pytest.mark.parametrize(
    ("content", "message", "options"),
    [
        ("a,b\nEUR,USD\n" + BARE, "row 1: either it or row 2", {"header": True, "skip": 0}),
        ("x,y\na,b\n" + BARE, "for row 2, --skip 1", {"skip": 1}),
        ("10,20\n" + BARE, "row 1.*--header yes", {"header": True}),
        ("model,1,2\nrun 1,0.2,0.7\nrun 2,0.4,0.1\n", "row 1.*--header yes", {"header": True}),
        (DATED + "Mittel,0.3,0.4\n", "row 3: .*'Mittel'.*--footer 1", {"footer": 1}),
        (DATED + ",0.6,0.8\n\nSource: us\n", "row 3: .*no label.*--footer 1", {"footer": 1}),
        (DATED + "min,0.2,0.1\nmax,0.4,0.7\n", "row 4: .*--footer 2", {"footer": 2}),
        ("lun,0.2,0.7\nmar,0.4,0.1\n合計,0.6,0.8\n", "row 3: .*sum of the others", {"footer": 1}),
        (BARE + "0.3,0.4\n", "row 3: .*mean of the others", {"footer": 1}),
        ("day,a,b\n1,0.2,0.7\n2,0.4,0.1\nSumme,0.6,0.8\n", r"row 4.*footer=1\)\.$", {"footer": 1}),
    ],
)
def test_a_doubt_is_settled_by_the_option_that_it_names(saved, content, message, options):
    with pytest.raises(InputError, match=message):
        read_table(saved(content))
    assert_array_equal(read_table(saved(content), **options), VALUES)


def test_an_option_wins_over_a_guess(saved, capsys):
    assert len(read_table(path := saved(BARE + "0.6,0.8\n"), footer=0)) == 3
    assert len(read_table(saved("when,3,9\n" + DATED, "g"), header=False)) == 3
    assert read_table(saved("time_s,a\n1,2\n3,4\n", "g"), labels=[]).shape == (2, 2)
    assert main(["run", f"--costs={path}", f"--constraints={path}", "--footer", "1"]) == 0
    assert "Played 2 rounds" in capsys.readouterr().out


def test_what_only_resembles_a_total_or_a_clock_is_played(saved):
    for content in [
        "0,0.9\n0,0\n0,0.9\n",
        "0.5,0.5\n" * 4,
        "time_s,b\n3,1\n1,1\n2,7\n",
        "day,night\n0,1\n0,0\n",
    ]:
        assert_array_equal(
            read_table(saved(content)),
            pd.read_csv(io.StringIO(content), header=0 if content[0].isalpha() else None),
        )


def test_truths_thousands_and_a_frames_total(saved):
    assert read_table(saved("a,b\nTrue,FALSE\nfalse,0.5\n")).values.tolist() == [[1, 0], [0, 0.5]]
    with pytest.raises(InputError, match="--decimal"):
        read_table(path := saved("a;b\n3,400;780\n"))
    assert read_table(path, decimal=".").values.tolist() == [[3400, 780]]
    frame = pd.DataFrame([*VALUES, [0.6, 0.8]], ["Mo", "Di", "Summe"])
    with pytest.raises(InputError, match="row 3: the last row holds the sum"):
        read_table(frame)
    assert_array_equal(read_table(frame, footer=1), VALUES)


def dated(form, shift=0):
    days = pd.date_range("2026-03-01", periods=2) + pd.Timedelta(days=shift)
    return pd.DataFrame(VALUES, days.rename("date"), ["a", "b"]).to_csv(date_format=form)


@pytest.mark.parametrize(
    "form", ["%m/%d/%Y", "%d.%m.%Y", "%d.%m.%y", "%d-%b", "%B %d, %Y", "%Y%m%d"]
)
def test_the_same_dates_may_be_spelt_differently(saved, form):
    costs = saved(dated("%F"), "f")
    assert_array_equal(read_tables(costs, saved(dated(form)))[1], VALUES)
    with pytest.raises(InputError, match="Round 1 is labelled"):
        read_tables(costs, saved(dated(form, shift=1)))


def test_a_day_and_a_month_are_not_swapped_to_make_dates_agree(saved):
    with pytest.raises(InputError, match="Round 1 is labelled"):
        read_tables(saved(dated("%m/%d/%Y"), "f"), saved(dated("%d/%m/%Y")))


@pytest.mark.parametrize(
    ("rows", "cell"),
    [([*VALUES, ["=A2+A3", "=B2+B3"]], "A4"), ([["=1", "=2"]], "A2"), ([[1, 2, "=A2"]], "C2")],
)
def test_a_formula_with_no_stored_value_is_named(saved, rows, cell):
    book = openpyxl.Workbook()
    for row in [["a", "b"], *rows]:
        book.active.append(row)
    with pytest.raises(InputError, match=f"cell {cell}: the formula has no stored value"):
        read_table(saved(written(book.save)))


def test_a_matlab_file_in_hdf5(tmp_path):
    with h5py.File(tmp_path / "other.h5", "w") as other:
        other["x"] = np.ones((3, 3))
    with h5py.File(path := tmp_path / "costs.mat", "w", userblock_size=512) as file:
        file["costs"], file["T"], file["note"] = np.transpose(VALUES), [[2.0]], [[104], [105]]
        file["note"].attrs["MATLAB_class"] = np.bytes_("char")
        file["elsewhere"] = h5py.ExternalLink(tmp_path / "other.h5", "x")
    assert_array_equal(read_table(path), VALUES)


NAMES = st.text("abzEUR019 .=+-_/%éД道", min_size=1, max_size=7).map(str.strip)
NAMES = NAMES.filter(lambda name: re.search(r"[^\d\s.+\-%E]", name))
LABELS = {
    "none": {},
    "dates": {"date": lambda row: f"2026-03-{row + 1:02}"},
    "short dates": {"": lambda row: f"{row + 1}-Mar"},
    "words": {"site": lambda row: "site " + "abcdefghijkl"[row]},
    "numbered": {"run": lambda row: f"run {row}"},
    "count": {"round": lambda row: row + 1},
    "clock": {"time_s": lambda row: row / 4},
    "calendar": {"year": lambda row: 2026, "month": lambda row: 3, "day": lambda row: row + 1},
}


@settings(max_examples=1500)
@given(
    st.lists(
        NAMES | st.sampled_from(["lr=0.1", "7203.T", "5d"]), min_size=2, max_size=4, unique=True
    ),
    st.sampled_from(list(LABELS)),
    st.sampled_from(["", "Costs\n", "Costs, in May\n", "Table 3; all sites\n\n", "# by hand\n"]),
    st.sampled_from([None, ["EUR"], ["kg", "EUR", "s"], ["[m]", "(%)"], ["bales", "head", "ells"]]),
    st.sampled_from([None, ("Σύνολο", np.sum), ("Ø", np.mean), ("", np.sum)]),
    st.sampled_from(["", "Source: own survey\n", "\nQuelle: Amt, 2026\n"]),
    st.sampled_from([",.", ";,", ";.", "\t."]),
    st.integers(0, 2**32),
)
@pytest.mark.slow
def test_no_table_is_misread(saved, names, labels, title, units, total, footer, marks, seed):
    rng, labels = np.random.default_rng(seed), LABELS[labels]
    values = rng.random((rng.integers(2, 13), len(names))).round(4)
    rows = [[*labels, *names]]
    rows += [[""] * len(labels) + np.resize(units, len(names)).tolist()] if units else []
    numbers = [([label(row) for label in labels.values()], v) for row, v in enumerate(values)]
    if total:
        numbers.append(([total[0], "", ""][: len(labels)], total[1](values, axis=0).round(8)))
    rows += [[str(c).replace(".", marks[1]) for c in (*left, *right)] for left, right in numbers]
    path = saved(title + "".join(marks[0].join(row) + "\n" for row in rows) + footer)
    try:
        with warnings.catch_warnings(action="ignore", category=RunWarning):
            table = read_table(path)
    except InputError as error:
        refusal = str(error)
    else:
        assert (list(table), table.values.tolist()) == (names, values.tolist())
        return
    assert re.search(r"table\.csv, row \d+", refusal)
    assert total or units, refusal


@pytest.mark.parametrize("count", [9, 400_000])
@pytest.mark.slow
def test_a_first_row_whose_label_breaks_the_pattern_is_refused(count, saved):
    days = pd.date_range("2021-01-01", periods=count, freq="h").strftime("%F %T")
    path = saved("date,wheat,barley\nCode:,5,2\n" + "".join(f"{day},0.45,0.3\n" for day in days))
    with pytest.raises(InputError, match=r"row 2: the first row is labelled 'Code:'.*skip=2"):
        read_table(path)
    assert (len(read_table(path, skip=2)), len(read_table(path, footer=0))) == (count, count + 1)
    with pytest.raises(InputError, match="row 1: the first row"):
        read_table(pd.DataFrame({"wheat": [5, 0.1, 0.2, 0.4]}, ["Code:", *days[:3]]))


def on_days(days):
    values = np.random.default_rng(0).random((len(days), 2))
    return pd.DataFrame(values, days.rename("date"), ["a", "b"])


NEWEST_FIRST = on_days(pd.date_range("2025-11-20", periods=700)[::-1])


@pytest.mark.parametrize(
    "form",
    [
        *["%F", "%m/%d/%Y", "%d.%m.%Y", "%d/%m/%y", "%y-%m-%d", "%B %d, %Y", "%d-%b-%y", "%Y%m%d"],
        *["%FT%T+01:00", "%m/%d/%y %H:%M", "%Y-%m", "%m/%Y", "%b %Y", "%G-W%V", "%a, %d %b %Y"],
    ],
)
def test_dates_that_run_backwards_are_refused_until_sorted_or_dropped(saved, form):
    path = saved(NEWEST_FIRST.to_csv(date_format=form))
    with pytest.raises(InputError, match=r"dates run backwards.*oldest first.*--drop date"):
        read_table(path)
    assert_array_equal(read_table(path, drop="date"), NEWEST_FIRST)
    forwards = NEWEST_FIRST[::-1]
    assert_array_equal(read_table(saved(forwards.to_csv(date_format=form))), forwards)


@pytest.mark.parametrize(
    ("names", "labels", "options"),
    [
        ("year", ["2026", "2025"], {}),
        ("year,month", ["2026,3", "2026,2"], {}),
        ("year,month,day,hour", ["2026,3,1,5", "2026,2,28,6"], {}),
        ("weekday,on", ["Tue,2026-03-03", "Mon,2026-03-02"], {}),
        ("", ["2026Q1", "2025Q4"], {}),
        ("on", ["3-Jan", "2-Jan", "1-Jan"], {}),
        ("on", ["2026-03-02 09:00", "2026-03-02 10:00", "2026-03-01 09:00"], {}),
        ("on", ["2026-03-02 10:00", "2026-03-02 09:00"], {"footer": 0}),
        ("date", ["20260303", "20260302", "20260301"], {"labels": "date", "drop": "b"}),
    ],
)
def test_the_remedy_for_backward_dates_plays_the_file_as_it_is(saved, names, labels, options):
    rows = [f"{label},0.{row + 1},0.5\n" for row, label in enumerate(labels)]
    path = saved(f"{names},a,b\n" + "".join(rows))
    with pytest.raises(InputError, match="dates run backwards") as refusal:
        read_table(path, **options)
    drop = ast.literal_eval(re.search(r"\(drop=(.*)\)", str(refusal.value))[1])
    table = read_table(path, **options | {"drop": drop})
    assert list(table) == (["a"] if "drop" in options else ["a", "b"])
    assert table["a"].tolist() == [0.1, 0.2, 0.3][: len(labels)]


@pytest.mark.parametrize(
    "labels",
    [
        ["02/01/2026", "01/02/2026"],
        ["31-Dec", "1-Jan"],
        ["31/12/68", "01/01/69"],
        ["24-01-31", "24-02-29", "24-03-28"],
        ["23:00", "00:00"],
        ["2026-03-03", "2026-03-01", "2026-03-02"],
        ["2026-03-01", "2026-03-01"],
        ["run 3", "run 2", "run 1"],
        [2003, 2002, 2001],
    ],
)
def test_labels_whose_order_is_in_doubt_are_played(saved, labels):
    frame = on_days(pd.Index(labels)).rename_axis(None)
    assert_array_equal(read_table(frame), frame)
    assert_array_equal(read_table(saved(frame.to_csv())), frame)


def test_backward_dates_are_refused_from_every_source(saved, monkeypatch):
    monkeypatch.setattr(files, "_LARGE_BYTES", 20_000)
    path, frame = saved(NEWEST_FIRST.to_csv(), "f.csv"), NEWEST_FIRST
    book = saved(written(frame[:9].to_excel, engine="openpyxl"), "f.xlsx")
    frames = frame.reset_index(), frame.to_period("D"), frame.tz_localize("UTC")
    for source in (path, book, *frames):
        with pytest.raises(InputError, match="dates run backwards, from 2027-10-20"):
            read_table(source)
    with pytest.raises(InputError, match="dates run backwards"):
        read_tables(frame[::-1], path, match="position")
    with pytest.raises(InputError, match="dates run backwards"):
        read_table(saved(frame.to_csv() + "Total,1,2\n"), footer=1)
    with pytest.raises(InputError, match=r"costs: the dates run.*reset_index\(drop=True\)"):
        Table(frame, frame)
    assert_array_equal(Table(*[frame.reset_index(drop=True)] * 2).costs, frame)
