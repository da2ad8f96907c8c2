"""Reading a user's files: the right numbers, or a message that names the place."""

import io

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from cocojax import InputError
from cocojax.io.tables import read_table, read_tables

CLEAN = "0.1,0.2,0.3\n0.4,0.5,0.6\n"


def npy(array):
    buffer = io.BytesIO()
    np.save(buffer, array)
    return buffer.getvalue()


@pytest.fixture
def saved(tmp_path):
    def save(content, name="table.csv"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return save


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.rstrip(),
        "a,b,c\n" + CLEAN,
        "0,1,2\n" + CLEAN,
        "\n\n# a,b,c\n\n" + CLEAN + ",,\n\n",
        CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
        CLEAN.replace("\n", "\r"),
        CLEAN.encode("utf-16"),
        '"0.1", 2e-1 ,+.3\n0.4, "0.5",0.6\n',
        npy(np.array([[0.1, 0.2, 0.3], [0.4, 0.5, 0.6]], order="F")),
    ],
)
def test_forms_of_one_table(saved, content):
    assert_array_equal(read_table(saved(content)).values, [[0.1, 0.2, 0.3], [0.4, 0.5, 0.6]])


def test_every_digit_is_kept(saved):
    values = np.random.default_rng(0).random((200, 3))
    text = "\n".join(",".join(map(repr, row)) for row in values.tolist())
    assert_array_equal(read_table(saved(text)).values, values)


@pytest.mark.parametrize("content", ["0.5\n0.25\n", "only\n0.5\n0.25\n", npy([0.5, 0.25])])
def test_one_column_is_one_expert(saved, content):
    assert_array_equal(read_table(saved(content)).values, [[0.5], [0.25]])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("a,b\n", "is empty"),
        ("0.1,0.2\n0.3,nan\n", "row 2, column 2: 'nan' is not a finite number"),
        ("nan,inf\n0.3,0.4\n", "row 1, column 1"),
        ("NA,NA\n0.3,0.4\n", "row 1, column 1"),
        ("a,b\n\n0.1,0.2\n,0.4\n", "row 4, column 1: the cell is empty"),
        ("0.1,oops\n0.3,0.4\n", "row 1, column 2: 'oops'"),
        ("0.1,True\n0.3,False\n", "row 1, column 2: 'True'"),
        ("0.1,0.2\n0.3\n", "row 2: it has 1 columns, but the first row has 2"),
        ("a,b\n1,0.1,0.2\n", "row 2: it has 3 columns"),
        (",a,b\n0,0.1,0.2\n", "column 1: the column has no name.*index=False"),
        ("0,1;0,2\n0,3;0,4\n", "'1;0'.*Separate the columns by commas"),
        ("0.1\t0.2\n0.3\t0.4\n", "row 1, column 1.*Separate the columns by commas"),
        ("0.5\n\n0.25\n", "row 2, column 1: the cell is empty"),
        (b"\x1f\x8b\x08\x00\xff", "neither UTF-8 text nor a .npy file"),
        (npy([[0.1, np.inf]]), "inf at row 0, column 1"),
        (npy(np.zeros((2, 2, 2))), r"shape \(2, 2, 2\)"),
        (npy(np.array([{}])), "not an array of numbers"),
        (npy(np.zeros((9, 9)))[:-8], "not an array of numbers"),
    ],
)
def test_faults_are_named(saved, content, message):
    with pytest.raises(InputError, match=f"table.csv.*{message}"):
        read_table(saved(content))


def test_two_tables_are_matched_by_name_or_refused(saved):
    costs = saved("a,b\n0.1,0.2\n", "costs.csv")
    assert_array_equal(read_tables(costs, saved("b,a\n1,0\n"))[1].values, [[0, 1]])
    with pytest.raises(InputError, match=r"column 'b' where .* has 'c'"):
        read_tables(costs, saved("a,c\n1,0\n"))
    with pytest.raises(InputError, match=r"1 rows and 2 columns under a header, but .* 2 rows"):
        read_tables(costs, saved("1,0\n1,0\n"))
