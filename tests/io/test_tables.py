"""A kernel as text is the same however it was saved, or else the doubt is named."""

import itertools

import numpy as np
import pytest

from ctv_torch.io.tables import read_table

TABLE = np.array([[0, 0.25, 1e-5], [-0.125, 12.5, 3], [1, 0.5, 0]])
DIALECTS = [*itertools.product([" ", "   ", ";", "; ", "\t"], ".,"), (",", "."), (", ", "."), (", ", ",")]


@pytest.mark.parametrize(("separator", "mark"), DIALECTS)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize(("title", "end"), [("", "\n"), ("Flou mesuré, 3 x 3\r\n\r\n", "\r\n\r\n"), ("# 3 3\r", "\r")])
def test_every_dialect_gives_the_same_table(tmp_path, separator, mark, encoding, title, end):
    rows = [separator.join(f"{value:g}".replace(".", mark) for value in row) for row in TABLE]
    (tmp_path / "k").write_bytes((title + end.join(rows) + end).encode(encoding))
    np.testing.assert_array_equal(read_table(tmp_path / "k"), TABLE)


@pytest.mark.parametrize(
    "text", ['"0,5","1,5"\n"2","3"', ";;\n;0,5;1,5;\n;;\n;2;3;", "[[0.5 1.5]\n [2.  3. ]]", "a,b\n.5,1.5\n2,3E0"]
)
def test_what_spreadsheets_and_numpy_add_is_passed_over(tmp_path, text):
    (tmp_path / "k").write_text(text)
    np.testing.assert_array_equal(read_table(tmp_path / "k"), [[0.5, 1.5], [2, 3]])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1,2\n3,4", "could be a decimal mark or separate columns"),
        ("0,25,0,5\n0,5,0,25", "could be a decimal mark or separate columns"),
        ("0,5, 1,5\n1,5, 2,5", "could be a decimal mark"),
        ("1,024;12\n12;1", "1,024 could have a decimal mark or a thousands separator"),
        ("0 1\n1 2\n2 1", "could be a row or the columns' numbers"),
        ("1 2 1\n2 4\n1 2 1", "line 2 has 2 numbers"),
        ("1 2 l\n2 4 2", "line 1 has 'l'"),
        *[(f"{gap};2\n3;4", "line 1 has") for gap in ("#DIV/0!", "#N/A", "#WERT!", "####", "n/a", "None")],
        ("1 #REF!\n3 #REF!", "line 1 has"),
        ("words", "no numbers"),
        ("", "no numbers"),
    ],
)
def test_nothing_is_guessed(tmp_path, text, cause):
    (tmp_path / "k").write_text(text)
    with pytest.raises(ValueError, match=f"k: .*{cause}"):
        read_table(tmp_path / "k")


@pytest.mark.parametrize(("separator", "mark"), DIALECTS)
@pytest.mark.parametrize("wrong", ["x", "1O", "#N/A"])
def test_the_wrong_cell_is_quoted_wherever_it_stands(tmp_path, separator, mark, wrong):
    for row, column in np.ndindex(TABLE.shape):
        cells = [[f"{value:g}".replace(".", mark) for value in values] for values in TABLE]
        cells[row][column] = wrong
        (tmp_path / "k").write_text("\n".join(map(separator.join, cells)))
        with pytest.raises(ValueError, match=f"line {row + 1} has '{wrong}' where"):
            read_table(tmp_path / "k")
