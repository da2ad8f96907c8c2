"""Reading a user's files: the clean file's numbers, or a message that names the place."""

import gzip
import io

import numpy as np
import pandas as pd
import pytest
import scipy.io
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from cocojax import InputError, read_table, read_tables
from cocojax.adversaries import Table
from cocojax.tables import body, files
from tests.public_data import public_file

NAMES = ["café", "b c", "x7"]
VALUES = np.array([[0.125, 0.0, 1.0], [0.5, 0.25, -1e-7], [1.5, 0.0, 0.75], [0.1, 0.2, 0.3]])
FRAME = pd.DataFrame(VALUES, columns=NAMES)
DATED = FRAME.set_axis(pd.date_range("2024-01-30", periods=4, name="date"))
CLEAN, BARE = FRAME.to_csv(index=False), FRAME.to_csv(index=False, header=False)


def written(write, *arguments, **options):
    buffer = io.BytesIO()
    write(buffer, *arguments, **options)
    return buffer.getvalue()


def npy(array):
    return written(np.save, array)


def workbook(file, **sheets):
    with pd.ExcelWriter(file, engine="openpyxl") as book:
        for name, frame in sheets.items():
            frame.to_excel(book, sheet_name=name, startrow=2, startcol=1)
            book.sheets[name]["A1"] = "Costs, 2024"


def with_read_me(file):
    with pd.ExcelWriter(file, engine="openpyxl") as book:
        pd.DataFrame({"About": ["Exported on 2024-02-03"]}).to_excel(book, index=False)
        FRAME.to_excel(book, sheet_name="May", index=False)


NAMED_FORMS = {
    "clean": CLEAN,
    "no last line break": CLEAN.rstrip(),
    "tabs": FRAME.to_csv(sep="\t", index=False),
    "spaces": FRAME.to_csv(sep=" ", index=False),
    "bars": FRAME.to_csv(sep="|", index=False),
    "gzip": gzip.compress(CLEAN.encode()),
    "xlsx": written(FRAME.to_excel, index=False, engine="openpyxl"),
    "xlsx with a title and dates": written(workbook, only=DATED),
    "xlsx behind a read-me": written(with_read_me),
    "records in npy": npy(FRAME.to_records(index=False)),
    "pandas' index": FRAME.to_csv(),
    "pandas' index, read and saved again": pd.read_csv(io.StringIO(FRAME.to_csv())).to_csv(),
    "R's row names": FRAME.set_axis(list("1234")).to_csv(index_label=False, quoting=2),
    "dates": DATED.to_csv(),
    "dates with points": DATED.to_csv(date_format="%d.%m.%Y"),
    "dates in words": DATED.to_csv(date_format="%b %d, %Y"),
    "dates as numbers": DATED.to_csv(date_format="%Y%m%d"),
    "dates and times between spaces": DATED.to_csv(sep=" ", date_format="%F_%T").replace("_", " "),
    "dates on the right": FRAME.assign(when=DATED.index).to_csv(index=False),
    "labels": FRAME.set_axis(["Mon", "Tue", "day 3", "NA"]).to_csv(),
    "rounds": FRAME.set_axis(pd.RangeIndex(1, 5, name="Runde")).to_csv(),
    "a title": "Costs, per route\nYear,2024\n\n" + CLEAN,
    "a title from a spreadsheet": "Costs,,\n,,\n" + CLEAN,
    "comments": "# by hand\n# " + CLEAN + "# 4 rows\n",
    "blank rows": "\n \n" + CLEAN.replace("\n", "\n\n") + ",,\n",
    "a last comma": CLEAN.replace("\n", ",\n"),
    "a byte-order mark and CRLF": CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
    "CR": CLEAN.replace("\n", "\r"),
    "UTF-16": DATED.to_csv(sep="\t").encode("utf-16"),
    "UTF-16 with no mark": CLEAN.encode("utf-16-be"),
    "a Windows code page": CLEAN.encode("cp1252"),
    "decimal commas": DATED.to_csv(sep=";", decimal=",", date_format="%d.%m.%Y"),
    "decimal commas in quotes": FRAME.to_csv(decimal=",", index=False),
    "decimal commas between spaces": FRAME.to_csv(sep=" ", decimal=",", index=False),
    "Excel's sep line": "sep=;\n" + FRAME.to_csv(sep=";", index=False),
    "quoted": FRAME.to_csv(index=False, quoting=1),
    "padded": CLEAN.replace(",", " \xa0, \t"),
    "a typeset minus": CLEAN.replace("-1", "−1"),
}
BARE_FORMS = {
    "no header": BARE,
    "pandas' default names": pd.DataFrame(VALUES).to_csv(index=False),
    "pandas' default names and index": pd.DataFrame(VALUES).to_csv(),
    "an index": FRAME.to_csv(header=False),
    "dates": DATED.to_csv(header=False),
    "a title": "Costs of 3 routes\n" + BARE,
    "savetxt": written(np.savetxt, VALUES, header="made in May 2024"),
    "aligned": written(np.savetxt, VALUES, "%12.7f"),
    "decimal commas": FRAME.to_csv(sep=";", decimal=",", index=False, header=False),
    "npy": npy(np.asfortranarray(VALUES)),
    "npy in gzip": gzip.compress(npy(VALUES)),
    "npz": written(np.savez_compressed, costs=VALUES),
    "mat": written(scipy.io.savemat, {"data": VALUES, "T": 4, "note": "text"}),
    "xlsx": written(FRAME.to_excel, index=False, header=False, engine="openpyxl"),
}


@pytest.mark.parametrize("form", NAMED_FORMS)
def test_forms_of_a_table_with_names(saved, form):
    table = read_table(saved(NAMED_FORMS[form]))
    assert_array_equal(table, VALUES)
    assert list(table) == NAMES


@pytest.mark.parametrize("form", BARE_FORMS)
def test_forms_of_a_table_without_names(saved, form):
    table = read_table(saved(BARE_FORMS[form]))
    assert_array_equal(table, VALUES)
    assert Table(table, table).expert_names is None


@pytest.mark.parametrize(
    "frame", [DATED, DATED.reset_index(), FRAME.astype(str), FRAME.reset_index().convert_dtypes()]
)
def test_data_frames(frame):
    assert_array_equal(read_table(frame), VALUES)
    table = Table(frame, frame[frame.columns[::-1]].drop(columns="index", errors="ignore"))
    assert_array_equal([table.costs, table.constraints], [VALUES, VALUES])
    assert table.expert_names == tuple(NAMES)


@given(st.integers(0, 2**32), st.sampled_from([",.", ";,", ";.", "\t,", " ."]), st.integers(0, 15))
def test_every_digit_survives_any_dialect_across_blocks(saved, monkeypatch, seed, marks, traits):
    monkeypatch.setattr(body, "_BLOCK_BYTES", 200)
    rng = np.random.default_rng(seed)
    values = rng.normal(size=(rng.integers(4, 30), 3)) * 10.0 ** rng.integers(-9, 9, 3)
    header, index, quoted, broken = (bool(traits >> bit & 1) for bit in range(4))
    labels = [f"day{chr(10) * broken}x{row}" for row in range(len(values))]
    content = pd.DataFrame(values, labels, NAMES).to_csv(
        sep=marks[0], decimal=marks[1], header=header, index=index, quoting=int(quoted)
    )
    assert_array_equal(read_table(saved(content)), values)


@pytest.mark.parametrize("content", ["0.5\n0.25\n", "only\n0.5\n0.25\n", npy([0.5, 0.25])])
def test_one_column_is_one_expert(saved, content):
    assert_array_equal(read_table(saved(content)), [[0.5], [0.25]])


TENTHS = np.arange(1, 19).reshape(9, 2) / 20
TENTHS_TEXT = "".join(f"{a},{b}\n" for a, b in TENTHS)


@pytest.mark.parametrize(
    ("content", "message", "options", "values"),
    [
        ("0,1\n" + TENTHS_TEXT, "row 1, column 1.*--header yes", {"header": True}, TENTHS),
        ("7,3\n" + TENTHS_TEXT, "--header no", {"header": False}, [[7, 3], *TENTHS]),
        ("a\n0,5\n0,25\n", "row 2, column 1.*--decimal ,", {"decimal": ","}, [[0.5], [0.25]]),
        ("0,05\n1,5\n", "--delimiter ,", {"delimiter": ","}, [[0, 5], [1, 5]]),
        ("1,250\t2\n3\t4\n", "row 1, column 1.*thousands", {"decimal": "."}, [[1250, 2], [3, 4]]),
        ("0,5;1.250\n0,1;3\n", "row 1, column 2", {"decimal": ","}, [[0.5, 1250], [0.1, 3]]),
        ("3,0.1\n5,0.2\n9,0.3\n", "column 1.*--labels 1", {"labels": 1}, [[0.1], [0.2], [0.3]]),
        ("3,.1\n5,.2\n9,.3\n", "--labels none", {"labels": []}, [[3, 0.1], [5, 0.2], [9, 0.3]]),
        ("a,b\n1,5 kg\n2,7 kg\n", "row 2, column 2.*--drop 2", {"drop": "b"}, [[1], [2]]),
        ("a,2\n0.1,0.2\n", "row 1, column 1.*--header yes", {"header": True}, [[0.1, 0.2]]),
        ("Costs, May\n1,2,3\n", "row 1 has 2 names.*--skip 1", {"skip": 1}, [[1, 2, 3]]),
        ("1.5:2\n", "row 1, column 1.*--delimiter", {"delimiter": ":"}, [[1.5, 2]]),
        (written(np.savez, f=[1], g=[2]), "several tables: f, g.*--sheet", {"sheet": "g"}, [[2]]),
        (written(workbook, f=FRAME * 2, g=FRAME), "several tables", {"sheet": "g"}, VALUES),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_doubt_names_the_option_that_settles_it(saved, content, message, options, values):
    with pytest.raises(InputError, match=f"table.csv.*{message}"):
        read_table(saved(content))
    assert_array_equal(read_table(saved(content), **options), values)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("a,b\n", "is empty"),
        ("0.1,0.2\n0.3,nan\n", "row 2, column 2: 'nan' is not a finite number"),
        ("nan,inf\n0.3,0.4\n", "row 1, column 1"),
        ("NA,NA\n0.3,0.4\n", "row 1, column 1"),
        ("#N/A,0.2\n0.3,0.4\n", "row 1, column 1"),
        ("0.1,1e999\n", "row 1, column 2"),
        ("a,b\n\n0.1,0.2\n,0.4\n", "row 4, column 1: the cell is empty"),
        (",0.2\n0.3,0.4\n", "row 1, column 1: the cell is empty"),
        ("a,b\n0.1,\n0.3,\n", "row 2, column 2: the cell is empty"),
        ("day,a,b\n2024-01-01,,\n2024-01-02,0.1,0.2\n", "row 2, column 2: the cell is empty"),
        ("2024-01-01,,\n2024-01-02,0.1,0.2\n", "row 1, column 2: the cell is empty"),
        ("0.1,oops\n0.3,0.4\n", "row 1, column 2: 'oops'"),
        ("oops,0.2\n0.3,0.4\n0.5,0.6\n", "row 1, column 1: 'oops'"),
        ("a,b\n0.1,5 kg\n0.3,7 kg\n", "row 2, column 2: '5 kg'"),
        ("0.1,0.2\n0.3,0.4\n0.5\n", "row 3: it has 1 columns, but the table has 2"),
        ("0.1,0.2\n0.3,0.4\n0.5,0.6,0.7\n", "row 3: it has 3 columns"),
        ("0.5\n\n0.25\n", "row 2, column 1: the cell is empty"),
        ("day,a\nMon,0.1\nTue,0.2\nTotal,0.3\n", "labelled 'Total'"),
        ("1,2\n" * 999 + "1,x\n", "row 1000, column 2"),
        ("1,,2\n" * 999 + "1,3,2\n", "row 1, column 2: the cell is empty"),
        (b"\x1f\x8b\x08\x00\xff", "damaged gzip"),
        (b"\xd0\xcf\x11\xe0\xa1", "an .xls file"),
        (bytes(range(128)), "is not text"),
        (npy([[0.1, np.inf]]), "row 1, column 2, counted from 1: 'inf'"),
        (npy([[1j]]), "row 1, column 1"),
        (npy(np.zeros((2, 2, 2))), r"shape \(2, 2, 2\)"),
        (npy(np.array([{}])), "not an array of numbers"),
        (npy(np.zeros((9, 9)))[:-8], "not an array of numbers"),
        (NAMED_FORMS["xlsx"][:-99], "not a whole .xlsx"),
        (written(workbook, f=DATED.replace(0.25, np.nan)), r"\[f\], row 5, column 4: the cell is"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "",
)
def test_faults_are_named(saved, content, message):
    with pytest.raises(InputError, match=f"table.csv.*{message}"):
        read_table(saved(content))


def test_marks_that_first_appear_late_or_group_thousands(saved):
    assert read_table(saved("0;0\n" * 999 + "0,5;1\n")).iloc[-1, 0] == 0.5
    assert_array_equal(read_table(saved("1.234,5;1 000\n0,5;2\n")), [[1234.5, 1000], [0.5, 2]])


@pytest.mark.parametrize("top", ["", "Costs\n\n", '"Two\nlines"\n', "\ufeff"])
def test_a_large_file_is_read_from_the_disk_with_the_same_care(saved, monkeypatch, top):
    monkeypatch.setattr(files, "_LARGE_BYTES", 20_000)
    frame = pd.concat([DATED] * 300)
    content = top + frame.to_csv(sep=";", decimal=",")
    assert_array_equal(read_table(saved(content)), frame)
    ending = saved((content + "Jänner;1;2;3").encode("cp1252", "ignore"))
    assert read_table(ending, footer=0).index[-1] == "Jänner"
    with pytest.raises(InputError, match=f"row {content.count(chr(10)) + 1}: the last row is"):
        read_table(saved(content + "Summe;1;2;3"))
    assert_array_equal(read_table(saved(content + "Source: us")), frame)
    with pytest.raises(InputError, match=f"row {content.count(chr(10)) + 1}, column 3: the cell"):
        read_table(saved(content + "2024-03-01;1;;2"))


@pytest.mark.parametrize(
    ("delimiter", "blank"),
    [(",", ",,"), (";", " ;\xa0; "), ("\t", "\t\t"), ("|", '""|""|""'), (" ", " \t"), (",", "")],
)
@pytest.mark.parametrize("ending", ["{0}", "Source: us\n{0}", "{0}Source: us\n{0}* 2024\n{0}"])
@pytest.mark.parametrize(("count", "line_break"), [(50, "\n"), (20_000, "\r\n"), (999, "\r")])
def test_any_number_of_blank_rows_may_end_a_table(
    saved, delimiter, blank, ending, count, line_break
):
    content = FRAME.to_csv(sep=delimiter, index=False) + ending.format(f"{blank}\n" * count)
    assert_array_equal(read_table(saved(content.replace("\n", line_break))), VALUES)


def test_blank_rows_and_comments_at_the_end_hide_nothing(saved):
    blanks = ",,,\n" * 500 + "# checked\n" * 500
    path = saved(DATED.to_csv() + blanks + "Total,1,2,3\n" + blanks)
    with pytest.raises(InputError, match="row 1006: the last row is labelled 'Total'"):
        read_table(path)
    assert_array_equal(read_table(path, footer=1), VALUES)
    with pytest.raises(InputError, match="row 6, column 2: the cell is empty"):
        read_table(saved(DATED.to_csv() + "2024-02-03,,,\n" + blanks))
    assert read_table(saved('a,why\n0.5,x\n0.25,"y\n"\n' + ",\n" * 99)).shape == (2, 1)
    assert read_table(saved("a\n0.5\n0.25\n" + '""\n' * 99)).shape == (2, 1)


def test_blank_rows_may_end_a_workbook(saved):
    frame = pd.concat([FRAME, pd.DataFrame(" ", range(300), NAMES)])
    content = written(frame.to_excel, index=False, engine="openpyxl")
    assert_array_equal(read_table(saved(content)), VALUES)


@pytest.mark.parametrize("note", ["", "Source: us\n"])
def test_blank_rows_do_not_send_a_large_file_cell_by_cell(saved, monkeypatch, note):
    monkeypatch.setattr(files, "_LARGE_BYTES", 20_000)
    monkeypatch.delattr(body.Body, "_slowly")
    frame = pd.concat([FRAME] * 500)
    assert_array_equal(read_table(saved(frame.to_csv(index=False) + ",,\n" * 9999 + note)), frame)


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
@pytest.mark.parametrize("name", ["é", "€", "°C", "Größe", "œuvre", "São Paulo", "MZ", "BMW"])
def test_short_files_keep_their_names_and_numbers(saved, encoding, name):
    table = read_table(saved(f"{name};b\n1\xa0234,5;2’000,5\n".encode(encoding)))
    assert table.to_dict("list") == {name: [1234.5], "b": [2000.5]}
    assert ("Windows-1252" in table.attrs["description"]) == (encoding == "cp1252")


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_the_only_accent_may_come_late(saved, encoding):
    content = "town,a\n" + "Bern,0.5\n" * 50_000 + "Zürich,0.25\n"
    assert read_table(saved(content.encode(encoding))).index[-1] == "Zürich"


def test_a_stated_encoding_is_obeyed_unless_the_file_has_a_mark(saved):
    assert list(read_table(saved("é\n1\n"), encoding="cp1252")) == ["Ã©"]
    for marked in ("utf-8-sig", "utf-16"):
        assert list(read_table(saved("é\n1\n".encode(marked)), encoding="cp1250")) == ["é"]
    with pytest.raises(InputError, match=r"is not utf-8 text.*name its encoding"):
        read_table(saved(b"\xe9\n1\n"), encoding="utf-8")
    with pytest.raises(InputError, match="no encoding 'klingon'"):
        read_table(saved(CLEAN), encoding="klingon")
    with pytest.raises(InputError, match=r"control characters.*name its encoding"):
        read_table(path := saved("0.5\x010.25\n"), delimiter="\x01")
    assert_array_equal(read_table(path, delimiter="\x01", encoding="utf-8"), [[0.5, 0.25]])


def test_a_mark_before_a_stray_byte_does_not_turn_a_round_into_a_header(saved):
    assert_array_equal(read_table(saved(b"\xef\xbb\xbf0.5\n0.25\n# caf\xe9\n")), [[0.5], [0.25]])


def test_the_description_says_what_was_read_and_assumed(saved):
    path = saved(("Costs\n" + DATED.to_csv(sep=";", decimal=",")).encode("cp1252"))
    table = read_table(path, drop=["x7"])
    assert table.index.tolist() == DATED.index.astype(str).tolist()
    assert table.attrs["description"].startswith(
        f"{path}: 4 rows and 2 experts, named by the header. Set aside: column 1 ('date'), "
        "column 4 ('x7'). Skipped as a title: row 1. Decimal commas. Taken as Windows-1252"
    )
    assert list(read_table(saved("Łódź\n1\n".encode("cp1250")), encoding="cp1250")) == ["Łódź"]
    with pytest.raises(InputError, match="Did you mean 'café'"):
        read_table(saved(CLEAN), drop="cafe")


@pytest.mark.parametrize(
    "content",
    [BARE * 99, gzip.compress(b"0\n" * 999), BARE_FORMS["xlsx"]],
    ids=["text", "gzip", "xlsx"],  # The bytes hold the time, so workers would disagree on them.
)
def test_the_size_limit_counts_what_is_packed(saved, monkeypatch, content):
    monkeypatch.setattr(files, "MOST_BYTES", 1000 if len(content) < 1000 else len(content) - 1)
    with pytest.raises(InputError, match="more than the limit"):
        read_table(saved(content))


def test_two_tables_are_matched_by_name_across_formats(saved):
    reordered = written((2 * DATED)[NAMES[::-1]].assign(spare=1.5).to_excel, engine="openpyxl")
    costs, constraints = read_tables(saved(DATED.to_csv()), saved(reordered, "g"), drop="spare")
    pd.testing.assert_frame_equal(constraints, 2 * costs)
    both = saved(written(np.savez, constraints=2 * VALUES, costs=VALUES))
    assert_array_equal(read_tables(both, both), [VALUES, 2 * VALUES])
    assert_array_equal(read_tables(both, both, sheet=["constraints", "costs"])[1], VALUES)


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (DATED.rename(columns={"x7": "x8"}), "column 'x7' that is not in .* which has 'x8'"),
        (DATED.shift(freq="D"), "Round 1 is labelled '2024-01-30' in .* but '2024-01-31'"),
        (DATED.iloc[[0, 2, 1, 3]], "Round 2 is labelled"),
    ],
)
def test_tables_that_differ_are_refused_unless_paired_by_position(saved, other, message):
    paths = saved(DATED.to_csv(), "f.csv"), saved(other.to_csv(), "g.csv")
    with pytest.raises(InputError, match=f"{message}.*--match position"):
        read_tables(*paths)
    with pytest.raises(InputError, match=message):
        Table(DATED, other)
    assert_array_equal(Table(*read_tables(*paths, match="position")).constraints, other)


def test_frames_with_no_name_in_common_or_of_two_sizes():
    assert_array_equal(Table(FRAME, FRAME.add_prefix("g ")).constraints, VALUES)
    with pytest.raises(InputError, match=r"4 rows and 3 columns under a header, but .* 3 rows"):
        read_tables(FRAME, VALUES[1:])


def test_public_files_load_as_they_are():
    stocks = read_table(path := public_file("sp500.csv.gz"))
    pd.testing.assert_frame_equal(stocks, pd.read_csv(path, index_col=0), check_index_type=False)
    notes = read_table(path := public_file("data_banknote_authentication.txt"))
    assert_array_equal(notes, np.loadtxt(path, delimiter=",", skiprows=1))
    assert list(notes) == list("ABCDE")
    assert read_table(public_file("nyse-o.mat")).shape == (5651, 36)
