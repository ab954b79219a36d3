import io

import numpy as np
import openpyxl
import pandas as pd
import pytest

import clsebayes as cb
from clsebayes.data.series.intake import as_observations
from clsebayes.errors import DataError, LimitError

MONTHS = {"date": [199911, 199912, 200001, 200002], "x": [1.5, 2.5, 0.5, 3.5], "y": [5, 9, 4, 7]}
YEARS = {"date": [1999, 2000], "x": [4.5, 6.5], "y": [14, 11]}
MONTHLY, ANNUAL = (pd.DataFrame(each).to_csv(index=False) for each in (MONTHS, YEARS))


def read(text, **options):
    return cb.read_table(text.encode(), **options)


def notes(table):
    return " ".join(table.attrs["source"].notes)


def as_workbook(text):
    book, content = openpyxl.Workbook(), io.BytesIO()
    for line in text.split("\n"):
        book.active.append([float(x) if x[:1].isdigit() else x or None for x in line.split(",")])
    book.save(content)
    return content.getvalue()


SAVED = {
    "commas": str.encode,
    "tabs": lambda text: text.replace(",", "\t").encode(),
    "semicolons": lambda text: text.replace(",", ";").replace(".", ",").encode(),
    "spaces": lambda text: text.replace(",", " ").encode(),
    "workbook": as_workbook,
}
STACKS = {
    "gap and title": f"{MONTHLY}\nAnnual figures\n{ANNUAL}",
    "prose and footer": f"Made from the data of 2024\n\n{MONTHLY}\n Annual: Jan to Dec \n{ANNUAL}"
    "\nCopyright 2024 by us\n",
    "title alone": f"{MONTHLY}Annual\n{ANNUAL}",
    "gap alone": f"{MONTHLY}\n{ANNUAL}",
    "gaps round the title": f"Monthly\n\n{MONTHLY}Source: us\n\nAnnual\n\n{ANNUAL}",
    "numbered titles": f"Table 1\n{MONTHLY}\n\nTable 2\n{ANNUAL}",
    "a year as title": f"{MONTHLY}\n2000\n{ANNUAL}",
    "sections": f"[Monthly]\n{MONTHLY}\n[Annual]\n{ANNUAL}",
    "comment": f"{MONTHLY}\n# Annual\n{ANNUAL}",
    "one header": MONTHLY + "\nAnnual\n" + ANNUAL.partition("\n")[2],
    "labels": MONTHLY.replace("y\n", "y\nMonthly\n") + "Annual\n" + ANNUAL.partition("\n")[2],
}


@pytest.mark.parametrize("saved", SAVED)
@pytest.mark.parametrize("stack", STACKS)
def test_one_of_two_stacked_tables_is_read_and_the_other_offered(stack, saved):
    content = SAVED[saved](STACKS[stack])
    table = cb.read_table(content)
    assert table.to_dict("list") == MONTHS
    assert "--table 2" in notes(table)
    assert cb.read_table(content, table=2).to_dict("list") == YEARS


def test_the_longest_table_is_read_wherever_it_stands():
    text = f"station,lat,lon\nKew,51.5,-0.3\n\nAnnual\n{ANNUAL}\nMonthly\n{MONTHLY}\nn,mean\n4,6\n"
    assert read(text).to_dict("list") == MONTHS
    assert read(text, table="annual").to_dict("list") == YEARS
    assert read(text, header=5).to_dict("list") == YEARS
    assert read(text, table=4).to_dict("list") == {"n": [4], "mean": [6]}
    for wrong in (0, 5, "weekly"):
        with pytest.raises(DataError, match=r"no table.*--table 3 reads 'Monthly' on lines 11 to"):
            read(text, table=wrong)


def test_a_column_that_is_not_found_may_be_in_another_table():
    with pytest.raises(DataError, match=r"no column 'mean'.*--table 2"):
        as_observations(read(f"{MONTHLY}\nn,mean\n4,6\n"), responses=["mean"], strict=True)


def test_sections_can_be_joined_as_groups():
    text = "North\nt,y\n1,5\n2,6\n\nSouth\nt,y\n1,7\nt,y\n2,8\n3,9\n"
    assert "--table all" in notes(read(text))
    table = read(text, table="all")
    assert table["table"].tolist() == ["North"] * 2 + ["South"] * 3
    found = as_observations(table, responses=["y"], group="table")
    assert found.describe(3) == "line 10 (table South, t 2)"


@pytest.mark.parametrize(
    "between", ["", "\n", "\nyear,count\n\n", "\nCranes\n", "\nPage 2 of 2\n", "Cranes (cont'd)\n"]
)
def test_a_page_break_does_not_end_a_table(between):
    header = "year,count\nyr,birds\n"
    table = read(f"Cranes\n{header}1990,5\n1991,9\n{between}{header}1992,20\n")
    assert table.to_dict("list") == {"year": [1990, 1991, 1992], "count": [5, 9, 20]}
    assert "Joined" in notes(table)


@pytest.mark.parametrize(
    "text",
    [
        "site,y\na 1,5\na 2,6\n\na 3,lost\na 4,7\n",
        "site,x,y\nnorth,1,5\nwest,2,6\n\nsouth,gone,lost\neast,3,7\n",
        "well,y\nA1,5\nA2,6\n\nB1,lost\nC1,7\nC2,8\n",
        "t,y\n1,5\n2,6\n\n3,lost\n4,7\n",
        "t,y\n\n1,5\n\n2,6\n\n3,lost\n\n4,7\n",
        "y\n5\n6\n\nlost\n7\n8\n",
    ],
)
def test_a_spoilt_row_after_a_gap_is_no_header(text):
    with pytest.raises(DataError, match="'lost'"):
        as_observations(read(text), responses=["y"])


def test_a_long_list_of_details_is_not_the_table():
    details = "Instrument,X\n" + "".join(f"{name},{len(name)}\n" for name in dir(dict)[-9:])
    assert read(f"{details}\n{ANNUAL}").to_dict("list") == YEARS
    assert read(details + ANNUAL).to_dict("list") == YEARS


@pytest.mark.parametrize(
    ("header", "names"),
    [
        ("Date,Close,Volume\n,^ABC,^ABC", ["Date", "Close", "Volume"]),
        ("Price,Close,Volume\nTicker,A,A\nDate,,", ["Date", "Close", "Volume"]),
        (
            "Price,Close,Close,Open,Open\nTicker,A,B,A,B\nDate,,,,",
            ["Date", "Close A", "Close B", "Open A", "Open B"],
        ),
        (
            "Date,Males,,Females,\n,n,rate,n,rate",
            ["Date", "Males n", "Males rate", "Females n", "Females rate"],
        ),
        (
            "Title\n,2019,,2020,\nDate,n,rate,n,rate",
            ["Date", "2019 n", "2019 rate", "2020 n", "2020 rate"],
        ),
        ("Date,Mass,Mass\n,wet,dry", ["Date", "wet", "dry"]),
        ("Date,Flow,Level\n,m3/s,m\n,mean,mean", ["Date", "Flow", "Level"]),
    ],
)
def test_headers_of_several_lines(header, names):
    rows = [[f"2024-01-0{day}", *(day + np.arange(1.5, len(names)))] for day in (2, 3, 4)]
    table = read("\n".join([header, *(",".join(map(str, row)) for row in rows)]))
    assert list(table) == names
    assert table.iloc[:, 1:].to_numpy().tolist() == [row[1:] for row in rows]


@pytest.mark.parametrize("delimiter", ["\t", "|", " "])
@pytest.mark.parametrize("quote", ["", '"'])
def test_counts_that_pass_a_thousand(delimiter, quote):
    cells = ["884", "994", f"{quote}1,006{quote}", f"{quote}1,120{quote}"]
    text = f"t{delimiter}y\n" + "".join(f"{t}{delimiter}{y}\n" for t, y in enumerate(cells))
    found = as_observations(read(text), responses=["y"])
    assert found.columns["y"].tolist() == [[884, 994, 1006, 1120]]
    assert "1,006 was read as 1006" in " ".join(found.notes)
    with pytest.raises(DataError, match="--decimal"):
        as_observations(read(text.replace("884", "8").replace("994", "9")), responses=["y"])


@pytest.mark.parametrize(
    "error",
    [MemoryError(), pd.errors.ParserError("Error tokenizing data. C error: out of memory")],
    ids=["python", "parser"],
)
def test_a_lack_of_memory_is_named(monkeypatch, error):
    def fail(*arguments, **options):
        raise error

    monkeypatch.setattr(pd, "read_csv", fail)
    with pytest.raises(LimitError, match="not enough memory"):
        read(ANNUAL)


@pytest.mark.parametrize("saved", SAVED)
@pytest.mark.parametrize(
    "text",
    [
        "name,x,y\nash,low,none\nelm,high,lost\noak,gone,late\nfir,1,5\nyew,2,6\n",
        "id,x,y\nash,low,none\nelm,high,lost\noak,gone,late\n4,1,5\n5,2,6\n",
        "year,y\nash,low\nelm,high\noak,gone\n1990,5\n1991,6\n",
        "name,y\nash,low\nelm,high\noak,gone\nfir,5\nyew,6\n",
        "x,y\nash,low\nelm,high\noak,gone\n1,5\n2,6\n",
    ],
)
def test_rows_of_text_under_the_header_are_data(text, saved):
    table = cb.read_table(SAVED[saved](text))
    assert list(table) == text.partition("\n")[0].split(",")
    assert len(table) == 5
    with pytest.raises(DataError, match=r"not a number.*--header"):
        as_observations(table, responses=["y"])


@pytest.mark.parametrize("notes_line", ['"Important notes",', '"Important notes","Revised"'])
def test_keys_and_values_above_years_quarters_and_months(notes_line):
    keys = {
        "Title": "CPI INDEX 00: ALL ITEMS 2015=100",
        "CDID": "D7BT",
        "Source dataset ID": "MM23",
    }
    keys |= {"PreUnit": "", "Unit": "Index, base year = 100", "Release date": "17-01-2024"}
    keys |= {"Next release": "14 February 2024"}
    months = pd.date_range("2015-01", periods=24, freq="MS")
    quarters = [f"{year} Q{quarter}" for year in (2015, 2016) for quarter in range(1, 5)]
    times = ["2015", "2016", *quarters, *months.strftime("%Y %b").str.upper()]
    lines = [f'"{key}","{value}"' for key, value in keys.items()]
    text = "\n".join([*lines, notes_line, *(f'"{t}","{at}.5"' for at, t in enumerate(times))])
    table = read(text)
    assert list(table) == ["Title", keys["Title"]]
    found = as_observations(table, responses=["y"])
    assert found.columns["y"].tolist() == [list(np.arange(10.5, 34))]
    assert found.step.tolist() == list(range(24))
    assert "--table 2 reads 'quarters'" in notes(table)
    assert read(text, table="years").to_numpy().tolist() == [[2015, 0.5], [2016, 1.5]]


def test_amounts_are_not_split_into_years_and_months():
    assert len(read("dose,y\n1500,1\n2000,2\n150001,3\n200012,4\n")) == 4
