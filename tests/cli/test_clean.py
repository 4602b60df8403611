import re
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lrsccs.io._tables import find_table, read_grid
from lrsccs.io._tables.numbers import read_number

pd, openpyxl = map(pytest.importorskip, ("pandas", "openpyxl"))
NAMES = ["mass", "temp", "offset", "count", "depth"]
RNG = np.random.default_rng(0)
TRUTH = RNG.normal(size=(40, 2)) @ RNG.normal(size=(2, 5)) + RNG.normal(0, 0.01, (40, 5))
TRUTH = TRUTH * [300, 2, 1, 40, 5] + [2500, 20, 0, 300, 50]
HOLES = ([0, 3, 11, 39], [2, 0, 3, 4])
TABLE = pd.DataFrame(TRUTH.round(2), columns=NAMES).round({"count": 0})
for at in zip(*HOLES, strict=True):
    TABLE.iloc[at] = np.nan
TABLE.loc[7, "temp"] = 41.5
TABLE = TABLE.astype({"count": "Int64"})
TABLE.insert(0, "tube", [f"{7 * k:04}" for k in range(40)])
TABLE.insert(1, "site", ["Zürich", "=1+1", "NA", "Oslo; N"] * 10)
TABLE.insert(2, "day", pd.date_range("2024-01-05", periods=40))
TABLE["patientID"] = 1000 + RNG.permutation(99)[:40]
TEXT = TABLE.to_csv(index=False, lineterminator="\n")
VALUES = TABLE[NAMES].to_numpy(float, na_value=np.nan)


def check_filled(found):
    holes = np.isnan(VALUES)
    assert np.array_equal(found[~holes], VALUES[~holes])
    assert (np.abs(found - TRUTH) / TRUTH.std(axis=0))[holes].max() < 0.1


def test_holes_are_filled_and_nothing_else_changes(lrsccs):
    Path("a.csv").write_text(text := f"Run 7\n\n{TEXT}\n", "utf-8")
    done = lrsccs("clean a.csv -o b.csv")
    assert done.rows["passed through"] == "tube, site, day, patientID" and not done.err
    before, after = (re.split("[,\n]", one) for one in (text, Path("b.csv").read_text("utf-8")))
    assert [old for old, new in zip(before, after, strict=True) if old != new] == [""] * 4
    found = pd.read_csv("b.csv", skiprows=2)
    check_filled(found[NAMES].to_numpy())
    assert found["count"].dtype.kind == "i"
    (cell,) = pd.read_csv("b-outliers.csv", dtype={"tube": str}).to_numpy().tolist()
    assert cell[:5] == [11, "0049", "temp", 41.5, pytest.approx(TRUTH[7, 1], abs=0.2)]
    assert "--force" in lrsccs("clean a.csv -o b.csv", 1).err
    assert "also an input" in lrsccs("clean a.csv -o a.csv --force", 1).err
    lrsccs("clean a.csv -o c.tsv --replace-outliers")
    assert pd.read_csv("c.tsv", sep="\t", skiprows=2).loc[7, "temp"] == cell[4]


def test_text_stays_text_in_a_spreadsheet(lrsccs):
    Path("a.csv").write_text(TEXT, "utf-8")
    lrsccs("clean a.csv -o b.xlsx")
    book = openpyxl.load_workbook("b.xlsx")
    sheet = book.active
    assert [(cell.value, cell.data_type) for cell in sheet[3][:2]] == [("0007", "s"), ("=1+1", "s")]
    check_filled(pd.read_excel("b.xlsx")[NAMES].to_numpy())

    for k, i in zip(*HOLES, strict=True):
        sheet.cell(k + 2, i + 4).value = None
    sheet.insert_rows(1, 2)
    sheet["A1"], sheet["C4"] = "Run 7", TABLE["day"][0]
    sheet["A1"].font = openpyxl.styles.Font(bold=True)
    book.create_sheet("Notes", 0)["A1"] = "by hand"
    book.save("c.xlsx")
    lrsccs("clean c.xlsx -o d.xlsx")
    check_filled(pd.read_excel("d.xlsx", "Sheet", header=2)[NAMES].to_numpy())
    notes, found = openpyxl.load_workbook("d.xlsx")
    assert notes["A1"].value == "by hand" and found["A1"].font.bold
    assert found["C4"].value == TABLE["day"][0] and found["B5"].data_type == "s"
    lrsccs("clean c.xlsx -o d.csv")
    assert pd.read_csv("d.csv", skiprows=2)["site"][1] == "'=1+1"

    sheet["D9"] = "=D8+1"
    book.save("e.xlsx")
    assert "D9" in lrsccs("clean e.xlsx -o f.xlsx", 1).err


@given(
    st.sampled_from([(",", "."), (",", ","), (";", ","), (";", "."), ("\t", ","), ("|", ".")]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    st.sampled_from(["", "NA", "#N/A", "-"]),
    st.sampled_from(["", "Run 7, by Ana\n\n", "rows;40\n", "# a, b\tc\n"]),
    st.sampled_from([0, 1]),
)
def test_any_spelling_gives_the_same_numbers(
    tmp_path_factory, marks, coding, end, hole, title, quote
):
    path = tmp_path_factory.mktemp("table") / "a.csv"
    options = {"sep": marks[0], "decimal": marks[1], "na_rep": hole, "quoting": quote}
    text = title + TABLE.to_csv(index=False, lineterminator="\n", **options)
    path.write_bytes(text.replace("\n", end).encode(coding))
    table = find_table(read_grid(path))
    assert [table.names[i] for i in table.styles] == NAMES
    np.testing.assert_array_equal(table.values, VALUES)


@pytest.mark.parametrize(
    ("text", "point", "comma"),
    [
        ("1,234.5", 1234.5, None),
        ("1.234,5", None, 1234.5),
        ("1,234", 1234, 1.234),
        ("0,234", None, 0.234),
        ("1\u202f234,5 €", None, 1234.5),
        ("($12.50)", -12.5, None),
        ("−1.5E-3", -0.0015, None),
    ],
)
def test_numbers(text, point, comma):
    assert (read_number(text).point, read_number(text).comma) == (point, comma)


@pytest.mark.parametrize("text", ["01.02.2024", "2024-01-05", "12:30", "1-2", "A1", "-", "."])
def test_what_is_no_number(text):
    assert read_number(text) is None


def test_dates_without_marks_are_no_measurements(tmp_path):
    rows = ["20240105,20240105,5", ",20241305,2", "19991231,20240107,8", "20230630,20240101,1"]
    (tmp_path / "a.csv").write_text("\n".join(["born,cells,mass", *rows]))
    table = find_table(read_grid(tmp_path / "a.csv"))
    assert [table.names[i] for i in table.styles] == ["cells", "mass"]


def test_years_as_names_totals_and_codes_for_holes(tmp_path):
    path = tmp_path / "a.csv"
    path.write_text("land,2001,2002,2003\na,5,3,4\nb,9,-999,9\nc,4,8,1\nd,2,2,2\nTotal,20,13,16\n")
    with pytest.warns(UserWarning) as said:
        table = find_table(read_grid(path), missing=["-999"])
    assert ["header" in str(one.message) for one in said] == [True, False]
    np.testing.assert_array_equal(table.values, [[5, 3, 4], [9, np.nan, 9], [4, 8, 1], [2, 2, 2]])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("a,b\n1.5,2\n3,<0.5\n4,5\n6,9\n", "Row 3 .* '<0.5' .* --missing"),
        ("a,b,c\n1,2,3\n3,4\n4,5,7\n", "Row 3 .* 2 cells"),
        ("a,b\n1,2\n3,4,5\n4,5\n", "Row 3 .* 3 cells"),
        ("a;b\n1,234;2\n3;4\n5;8\n", "Row 2 .* --decimal"),
        ("a;b\n1,5;2\n3.5;4\n5;8\n", "one decimal mark"),
        ("a,b\n1,2\n4,5\n\nc,d\n7,7\n9,1\n", "Row 5 .* second table"),
        ('a,b,c\n1,2,x\n4,5,x\n7,7,"x\n9,1,x\n', "Row 4 .* quote"),
        ("a,b\n1,2\n4,1e999\n7,7\n", "Row 3 .* no finite"),
        ("a,b\nx,y\n", "no column of numbers"),
        ("a,b\n1,2\n4,5\n", "too few rows"),
        ("%PDF-1.4", "PDF"),
    ],
)
def test_what_is_unclear_is_refused(lrsccs, text, words):
    Path("a.csv").write_text(text)
    assert re.search(words, lrsccs("clean a.csv -o b.csv", 1).err)
    assert list(Path().iterdir()) == [Path("a.csv")]
