import bz2
import datetime
import gzip
import io
import json
import lzma
import pickle
import sys
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import clsebayes as cb
from clsebayes import limits
from clsebayes.data.files.opening import read_bytes
from clsebayes.data.files.reading import read_table
from clsebayes.data.files.workbooks import Workbook
from clsebayes.data.series.intake import as_observations
from clsebayes.errors import DataError, LimitError, OptionError

NAN = np.nan
PLAIN = "year,count\n1990,5\n1991,9\n1992,20\n"
EXPECTED = {"year": [1990, 1991, 1992], "count": [5, 9, 20]}


def read(text, **options):
    return read_table(text.encode(), **options)


def values(text, column="y", **options):
    table = read(text, **options)
    return as_observations(table, responses=[column], strict=True).on_grid().columns[column][0]


def notes(table):
    return " ".join(table.attrs["source"].notes)


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    content = io.BytesIO()
    book.save(content)
    return content.getvalue()


def zipped(**members):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in members.items():
            archive.writestr(name, text)
    return content.getvalue()


@pytest.mark.parametrize(
    "text",
    [
        PLAIN,
        PLAIN.replace(",", " , "),
        PLAIN.replace(",", "    "),
        PLAIN.replace("\n", "\r\r\n"),
        PLAIN.replace("\n", "\n\n"),
        PLAIN.replace("\n", ",,\n"),
        "year\t\tcount\n1990\t\t5\n1991\t\t9\n1992\t\t20\n",
        "  year  count\n  1990      5\n  1991\t9\n  1992     20\n",
        "Cranes\n" + PLAIN,
        "Cranes, counted\n" + PLAIN,
        "Cranes, 1990\nSource,Survey\nRows,3\n\n" + PLAIN,
        "Counts of cranes from 1990 to 1992\nRevised 3 times in 2 years\n" + PLAIN,
        "Counts of cranes from 1990 to 1992\n" + PLAIN.replace(",", " "),
        "Cranes, wintering; Texas\n\n" + PLAIN.replace(",", ";"),
        "Wintering cranes\nwere counted in Texas\n" + PLAIN.replace(",", " "),
        "sep=;\n" + PLAIN.replace(",", ";"),
        "# one\n# two, three\n" + PLAIN.replace("1991", "# 1990,6\n1991"),
        "# " + PLAIN.replace(",", " "),
        PLAIN.replace("count\n", "count\nyr,(birds)\n"),
        PLAIN.replace("1992", "year,count\n1992"),
        PLAIN + "Source: a survey\n",
        PLAIN + "\nSource: a survey, revised\nSee the report\n",
        PLAIN + "Total,34\n",
        '"","year","count"\n"1",1990,5\n"2",1991,9\n"3",1992,20\n',
        '"year" "count"\n"1" 1990 5\n"2" 1991 9\n"3" 1992 20\n',
        "year\tcount\n1\t1990\t5\n2\t1991\t9\n3\t1992\t20\n",
        "   year  count\n0  1990      5\n1  1991      9\n2  1992     20\n",
        ",year,count\n0,1990,5\n1,1991,9\n2,1992,20\n",
        ",,\n,year,count\n,1990,5\n,1991,9\n,1992,20\n",
        "| year | count |\n|---|---:|\n| 1990 | 5 |\n| 1991 | 9 |\n| 1992 | 20 |\n",
    ],
)
def test_layouts(text):
    assert read(text).to_dict("list") == EXPECTED


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("5\n9\n20\n", {"column1": [5, 9, 20]}),
        ("1,5\n2,9\n3,20\n", {"column1": [1, 2, 3], "column2": [5, 9, 20]}),
        ("a,5\nb,9\n", {"column1": ["a", "b"], "column2": [5, 9]}),
        (
            "Title\n1990,5\n1991,9\n1992,2\n".replace(",", ";"),
            {"column1": [1990, 1991, 1992], "column2": [5, 9, 2]},
        ),
        ("y\n1,5\n2\n3,25\n", {"y": [1.5, 2, 3.25]}),
        ("Body mass\n1.5\n2\n", {"Body mass": [1.5, 2]}),
        ("time,0.1,10\n1,5,6\n2,7,8\n", {"time": [1, 2], "0.1": [5, 7], "10": [6, 8]}),
        ("site,2019,2020\na,5,6\nb,7,8\n", {"site": ["a", "b"], "2019": [5, 7], "2020": [6, 8]}),
        (",0\n0,5\n1,9\n", {"0": [5, 9]}),
        (",y\n1990,5\n1992,9\n", {"index": [1990, 1992], "y": [5, 9]}),
        ("well,sample\nA1,Sample 1\nA2,NA\n", {"well": ["A1", "A2"], "sample": ["Sample 1", "NA"]}),
        (
            "well,cq\nA1,Undetermined\nA2,20\nA3,21\nA4,Undetermined\n",
            {"well": ["A1", "A2", "A3", "A4"], "cq": ["Undetermined", "20", "21", "Undetermined"]},
        ),
        (
            "well,cq\nA1,low\nA2,20\nA3,21\n",
            {"well": ["A1", "A2", "A3"], "cq": ["low", "20", "21"]},
        ),
        ("note,y\na;b,1\nc;d,2\n", {"note": ["a;b", "c;d"], "y": [1, 2]}),
        ('note,y\n"a\n""b""",1\n5" pipe,2\n', {"note": ['a "b"', '5" pipe'], "y": [1, 2]}),
        ("id,y\n#1,5\n#2,9\n", {"id": ["#1", "#2"], "y": [5, 9]}),
        ("#,y\n1,5\n2,9\n", {"y": [5, 9]}),
        ("y,ok\n1,TRUE\n2,FALSE\n", {"y": [1, 2], "ok": [True, False]}),
        ("t,y\n1,5 kg\n2,9.5 kg\n", {"t": [1, 2], "y": [5, 9.5]}),
    ],
)
def test_tables(text, expected):
    assert read(text).to_dict("list") == expected


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ('Report\nBy us\n\nt,y\n1,"1,234.5"\n2,7\n', [1234.5, 7]),
        ("t;y\n1;1234,5\n2;7\n", [1234.5, 7]),
        ("t;y\n1;1.234,5\n2;1\u00a0000\n", [1234.5, 1000]),
        ("t;y\n1;1'234.5\n2;\u22127\n", [1234.5, -7]),
        ("t;x;y\n1;0,5;1.234\n2;2,5;2.500\n", [1234, 2500]),
        ("t;x;y\n1;0,5;1,234\n2;2,5;2,500\n", [1.234, 2.5]),
        ("t,y\n1,1.234\n2,2.500\n", [1.234, 2.5]),
        ('t,y\n1,870\n2,"1,204"\n', [870, 1204]),
        ("t;y\n1;870\n2;1.200\n", [870, 1200]),
        ("t,y\n1,$5\n2,(7)\n3,9-\n4,1.5D+02\n", [5, -7, -9, 150]),
        ("t,y\n1,5%\n2,12.5%\n", [0.05, 0.125]),
        ("t,y\n1,NA\n2,.\n3,-\n4,#N/A\n5,\n6,Null\n7,1\n8\n", [*[NAN] * 6, 1, NAN]),
        ("y\n5\n9\n\n40\n85\n\n", [5, 9, NAN, 40, 85]),
        ('y\n5\n""\n40\n85\n', [5, NAN, 40, 85]),
        ("y\n5\n#N/A\n40\n", [5, NAN, 40]),
        ("s,y\nA1,5\nA2,9\n\nB1,2\nB2,3\n", [5, 9, 2, 3]),
        ("s,y\na,5\na,6\n\nb,9\nb,8\n\nc,2\n", [5, 6, 9, 8, 2]),
        ("NA\n5\n9\n", [NAN, 5, 9]),
        ("t,y,note\n1,5,\n2,6,\n3,7,total loss of the nest\n", [5, 6, 7]),
        ("Price,y,x\nTicker,A,A\nDate,,\n2024-01-02,5,1\n2024-01-03,6,2\n", [5, 6]),
        ("y\n1\n1\n2\n4\n8\n16\n32\n", [1, 1, 2, 4, 8, 16, 32]),
    ],
)
def test_numbers(text, expected):
    assert_array_equal(values(text), expected)


@pytest.mark.parametrize(
    ("text", "message", "options", "expected"),
    [
        (
            't,y\n1,"1,234"\n2,"2,500"\n',
            "line 2.*1234 or 1.234.*--decimal",
            {"decimal": "."},
            [1234, 2500],
        ),
        ("t;y\n1;1,234\n2;2,500\n", "line 2.*--decimal ,", {"decimal": ","}, [1.234, 2.5]),
        ("t;y\n1;1.234\n2;2.500\n", "line 2.*--decimal ,", {"decimal": ","}, [1234, 2500]),
        (
            "t,y\n1,5\n2,lost\n3,7\n",
            "'lost' on line 3.*--missing",
            {"missing": "lost"},
            [5, NAN, 7],
        ),
        ("t,y\n1,5\n2,9\nTotal,99\n", "line 4.*--totals", {"totals": "drop"}, [5, 9]),
        ("t,y\n1,5\n2,9\n\nRows,2\n", "line 5.*--totals", {"totals": "drop"}, [5, 9]),
        ("s,y\na,5\nb,9\nc,1\nRows,3\n", "line 5.*--totals", {"totals": "drop"}, [5, 9, 1]),
        ("s,y\na,5\nb,9\n\nPlots,2\n", "line 5.*--totals", {"totals": "drop"}, [5, 9]),
        ("s,y\na,5\nb,9\n\nc,2\n", "line 5.*--totals", {"totals": "keep"}, [5, 9, 2]),
        ("s,y\na,5\nTotal,5\nb,9\nc,1\n", "line 3.*--totals", {"totals": "keep"}, [5, 5, 9, 1]),
        ("t,y\n1,5\n2,9\n3,4\n,18\n", "line 5.*--totals", {"totals": "drop"}, [5, 9, 4]),
        ("date,y\n01/02/2024,1\n02/01/2024,2\n", "line 2.*--dayfirst", {"dayfirst": True}, [2, 1]),
    ],
)
def test_the_option_that_a_message_names_settles_the_doubt(text, message, options, expected):
    with pytest.raises(DataError, match=message):
        values(text)
    assert_array_equal(values(text, **options), expected)


def test_a_long_column_is_checked_to_its_end():
    text = "t;y\n" + "".join(f"{at};{at},5\n" for at in range(500))
    assert_array_equal(values(text + "500;\n"), [*np.arange(500) + 0.5, NAN])
    assert values(text + "500;1.000,5\n")[-1] == 1000.5
    with pytest.raises(DataError, match="'1-2' on line 502"):
        values(text + "500;1-2\n")
    with pytest.raises(DataError, match="'0,5' on line 2"):
        values(text, decimal=".")


def test_doubt_in_an_unused_column_stops_nothing():
    assert_array_equal(values('t,x,y\n1,"1,234",5\n2,"2,500",9\n'), [5, 9])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        ("t,y\n", "no rows"),
        ("t,y\n1,5\n2,1,234\n3,7\n", "Line 3 .* 3 cells"),
        ("t,y\n1990,1,234\n1991,2,345\n", "Line 2 .* 3 cells"),
        ("t x y\n1 2 3\n2 5\n3 6 7\n", "Line 3 .* 2 cells"),
        ('t,y\n1,"5\n2,6\n', "Line 2 .* quotation"),
        ("t;y\n1;1.5\n2;2,5\n3;3.5\n", "'2,5' on line 3.*one mark"),
        ("t,y\n1,5\n2,6\n3,seven\n", "'seven' on line 4"),
        ("y\n5\n6\nseven\n", "'seven' on line 4"),
        ("y\n<5\n6\n7\n", "'<5' on line 2"),
        ("y,y\n1,5\n2,7\n", "Rename"),
        ("<!DOCTYPE html><p>Not found", "HTML"),
        ("\x89PNG\x00\x00\x00\rIHDR", "not a text file"),
    ],
)
def test_refusals(text, message):
    with pytest.raises(DataError, match=message):
        values(text)


def test_stated_layout():
    assert read("1,2\n3,4\n5,6\n", header=1).to_dict("list") == {"1": [3, 5], "2": [4, 6]}
    assert read("a,b\n3,4\n", header=0).shape == (2, 2)
    assert read("a:b\n3:4\n", delimiter=":").to_dict("list") == {"a": [3], "b": [4]}
    for options in [{"decimal": "x"}, {"header": -1}, {"delimiter": "ab"}, {"encoding": "no"}]:
        with pytest.raises(OptionError):
            read(PLAIN, **options)


def test_a_code_for_missing_is_pointed_out_and_can_be_named():
    text = "t,y\n1,5\n2,-999\n3,7\n"
    assert "-999" in " ".join(as_observations(read(text), responses=["y"]).notes)
    assert_array_equal(values(text, missing=-999), [5, NAN, 7])


@pytest.mark.parametrize("decimal", [None, ","])
@pytest.mark.parametrize(
    ("cell", "code"),
    [("-77,70", -77.7), ("-77,70", "-77.7"), ("-77,70", "-77,7"), ("9,999", 9.999)],
)
def test_a_code_for_missing_is_found_under_a_decimal_comma(cell, code, decimal):
    found = values(f"t;y\n1;5,5\n2;{cell}\n3;9999\n", missing=code, decimal=decimal)
    assert_array_equal(found, [5.5, NAN, 9999])


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
@pytest.mark.parametrize("word", ["année", "Größe", "Århus", "São Paulo", "°C", "µg", "€", "cœur"])
def test_a_few_accents_read_the_same_in_each_encoding(encoding, word):
    table = read_table(PLAIN.replace("count", word).encode(encoding))
    assert table.to_dict("list") == {"year": [1990, 1991, 1992], word: [5, 9, 20]}
    table = read_table(f"MZ;y\r\nb;2\r\n{word};1,5".encode(encoding))
    assert table.to_dict("list") == {"MZ": ["b", word], "y": [2, 1.5]}


def test_plain_text_has_no_note_on_its_encoding():
    assert not notes(read("year,y\nunknown,1\n1990,5\n1991,6\n"))


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_the_only_accent_may_stand_on_the_last_line(encoding):
    text = "site,y\n" + "north,1\n" * 40_000 + "Orléans,2\n"
    assert read_table(text.encode(encoding))["site"].iloc[-1] == "Orléans"


@pytest.mark.parametrize(
    ("encoding", "name"), [("mac_roman", "année"), ("cp1251", "Число"), ("shift_jis", "個体数")]
)
def test_another_code_page_is_named(encoding, name):
    content = PLAIN.replace("count", name).encode(encoding)
    assert list(read_table(content, encoding=encoding)) == ["year", name]
    try:
        said = notes(read_table(content))
    except DataError as error:
        said = str(error)
    assert "--encoding" in said


def test_sources(tmp_path, monkeypatch):
    content = PLAIN.encode()
    (tmp_path / "cranes.csv").write_bytes(content)
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(gzip.compress(content))))
    packed = [bz2.compress(content), lzma.compress(content), zipped(a=PLAIN)]
    for source in [tmp_path / "cranes.csv", "-", io.StringIO(PLAIN), *packed]:
        assert cb.read_table(source).to_dict("list") == EXPECTED
    with pytest.raises(DataError, match=r"no file .*crane\.csv"):
        read_table(tmp_path / "crane.csv")
    with pytest.raises(DataError, match="Cannot read"):
        read_table(tmp_path)
    for damaged in [gzip.compress(content)[:-9], workbook(a=[[1]])[:-30]]:
        with pytest.raises(DataError, match="damaged"):
            read_table(damaged)


def test_lines_follow_rows_until_their_labels_are_lost():
    table = read("Title\n\nt,y\n1,5\n\n2,9\n3,4\n")
    assert "line 1" in notes(table)
    for frame in [table, table.sort_values("y"), pickle.loads(pickle.dumps(table))]:
        assert as_observations(frame, responses=["y"]).describe(1) == "line 6 (t 2)"
    assert as_observations(table[table.t > 1], responses=["y"]).describe(0) == "line 6 (t 2)"
    renumbered = table[table.t > 1].reset_index(drop=True)
    assert as_observations(renumbered, responses=["y"]).describe(0) == "row 1 (t 2)"
    assert json.dumps(table.attrs) == '{"source": "the file"}'


CRANES = [["Cranes"], [], [None, "date", "y"]]
CRANES += [[None, datetime.date(2024, month, 1), month + 0.125] for month in (1, 2, 4)]
# The sheets of the xlsx below, as xlwt and odfpy wrote them. The ods is padded with empty cells to
# 1,048,576 rows of 1,024.
SAVED = Path(__file__).parent / "workbooks"


@pytest.mark.parametrize("kind", ["xlsx", "xls", "ods"])
def test_workbooks(kind):
    if kind == "xlsx":
        content = workbook(About=[["Counts of cranes"]], Data=CRANES)
    else:
        content = (SAVED / f"cranes.{kind}").read_bytes()
    assert Workbook(content, "").sheets == ["About", "Data"]
    for options in [{}, {"sheet": "data"}, {"sheet": 2}, {"decimal": ","}]:
        found = as_observations(read_table(content, **options), responses=["y"])
        assert_array_equal(found.columns["y"], [[1.125, 2.125, 4.125]])
        assert_array_equal(found.step, [0, 1, 3])
        assert found.describe(0) == "row 4 (date 2024-01-01)"
    with pytest.raises(DataError, match="Did you mean 'Data'"):
        read_table(content, sheet="Dta")
    with pytest.raises(DataError, match=r"Save it again"):
        read_table(content[:-700])


def test_an_ods_sheet_is_measured_before_it_is_opened(monkeypatch):
    monkeypatch.setattr(limits, "SHEET_CELLS", 18)
    assert len(read_table(SAVED / "cranes.ods")) == 3
    monkeypatch.setattr(limits, "SHEET_CELLS", 17)
    with pytest.raises(LimitError, match="row 6 and column 3"):
        read_table(SAVED / "cranes.ods")


def test_tables_on_two_sheets_need_a_choice():
    with pytest.raises(DataError, match=r"'A', 'B'.*--sheet"):
        read_table(workbook(A=CRANES, B=CRANES))


def test_a_csv_file_that_lies_in_column_a():
    assert read_table(workbook(A=[[line] for line in PLAIN.split()])).to_dict("list") == EXPECTED


def test_text_in_a_workbook_takes_no_decimal_mark_from_true_numbers():
    table = read_table(workbook(A=[["x", "y"], [0.5, "2.925"], [1.25, "1.100"]]))
    with pytest.raises(DataError, match=r"2\.925 or 2925"):
        as_observations(table, responses=["y"])


def test_instrument_exports(reference_data):
    path = reference_data / "qpcr/exports/quantstudio7_standard_curve.xlsx"
    table = read_table(path, sheet="Amplification Data")
    expected = pd.read_excel(path, sheet_name="Amplification Data", header=24, engine="calamine")
    assert_array_equal(table["Rn"], expected["Rn"])
    wide = reference_data / "qpcr/vermeulen2.csv"
    pd.testing.assert_frame_equal(read_table(wide), pd.read_csv(wide))


@pytest.mark.parametrize(
    ("limit", "content", "size"),
    [
        ("FILE_BYTES", PLAIN.encode(), len(PLAIN)),
        ("UNPACKED_BYTES", gzip.compress(PLAIN.encode(), mtime=0), len(PLAIN)),
        ("UNPACKED_BYTES", zipped(a=PLAIN), len(PLAIN)),
        ("LINES", PLAIN.encode(), 4),
        ("LINE_CHARACTERS", PLAIN.encode(), 10),
        ("COLUMNS", PLAIN.encode(), 2),
        ("TABLE_CELLS", PLAIN.encode(), 6),
        ("SHEET_CELLS", workbook(A=[line.split(",") for line in PLAIN.split()]), 8),
    ],
    ids=["file", "gzip", "zip", "lines", "characters", "columns", "cells", "sheet"],
)
def test_limits_hold_exactly(monkeypatch, limit, content, size):
    monkeypatch.setattr(limits, limit, size)
    assert read_table(content).to_dict("list") == EXPECTED
    monkeypatch.setattr(limits, limit, size - 1)
    with pytest.raises(LimitError, match="limit"):
        read_table(content)


def test_bytes_are_unpacked_but_archives_are_left_whole():
    archive = zipped(a="1", b="2")
    assert read_bytes(gzip.compress(archive)) == archive
