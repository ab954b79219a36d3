import gzip
import io
import zipfile

import numpy as np
import pandas as pd
import pytest

from clsebayes import limits
from clsebayes.errors import DataError, LimitError, OptionError
from clsebayes.qpcr import quantify, read_curves
from comparisons.ruijter import simulate_curves

CURVES = simulate_curves([100_000, 10_000, 1000], np.random.default_rng(1), cycles=40).round(6)
LONG = CURVES.reset_index().melt("cycle", var_name="Well", value_name="Rn")


def rdml(data="", *, head="", runs=1):
    reactions = "".join(
        f'<react id="{number}"><sample id="s{number}"/><data><tar id="gene"/>{data * (number == 2)}'
        + "".join(f"<adp><cyc>{k}</cyc><fluor>{v}</fluor></adp>" for k, v in CURVES[well].items())
        + "</data></react>"
        for number, well in zip([1, 2, 13], CURVES, strict=True)
    )
    layout = "<pcrFormat><rows>8</rows><columns>12</columns><rowLabel>ABC</rowLabel></pcrFormat>"
    body = "".join(f'<run id="r{run}">{layout}{reactions}</run>' for run in range(runs))
    return (
        f'<?xml version="1.0"?>{head}<rdml xmlns="http://www.rdml.org" version="1.2">'
        f'<target id="gene"><dyeId id="FAM"/></target><experiment id="e">{body}</experiment></rdml>'
    ).encode()


def zipped(document, name="rdml_data.xml"):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(name, document)
    return content.getvalue()


def workbook(**sheets):
    content = io.BytesIO()
    with pd.ExcelWriter(content) as writer:
        for name, table in sheets.items():
            table.to_excel(writer, sheet_name=name, index=False)
    return content.getvalue()


SOURCES = {
    "frame": lambda: CURVES,
    "array": CURVES.to_numpy,
    "wide": lambda: CURVES.to_csv().encode(),
    "reversed": lambda: CURVES[::-1].to_csv().encode(),
    "decimal commas": lambda: CURVES.to_csv(sep=";", decimal=",").encode("utf-16"),
    "unnamed cycles": lambda: CURVES.to_csv(index_label="").encode(),
    "no header": lambda: CURVES.to_csv(header=False).encode(),
    "numbered wells": lambda: CURVES.set_axis([1, 2, 3], axis=1).to_csv().encode(),
    "a row a well": lambda: CURVES.T.to_csv(index_label="Well").encode(),
    "a row a well, frame": lambda: CURVES.T,
    "long": lambda: gzip.compress(LONG.to_csv(index=False).encode()),
    "long by cycle": lambda: LONG.sort_values(["cycle", "Well"]).rename(columns={"Rn": "x"}),
    "workbook": lambda: workbook(Results=pd.DataFrame({"Well": ["A1"], "Cq": [20]}), Data=LONG),
    "xml": rdml,
    "rdml": lambda: zipped(rdml()),
    "rdml by another name": lambda: zipped(rdml(), "run 1.xml"),
}


@pytest.mark.parametrize("kind", SOURCES)
def test_every_layout_gives_the_same_curves(kind):
    plate = read_curves(SOURCES[kind]())
    np.testing.assert_array_equal(plate.cycles, CURVES.index)
    np.testing.assert_allclose(plate.readings, CURVES.T, rtol=1e-12)


def test_rdml_gives_its_labels_and_exclusions():
    wells = quantify(zipped(rdml("<excl>bubble</excl>"))).wells
    assert list(wells["well"]) == ["A1", "A2", "B1"]
    assert list(wells["sample"]) == ["s1", "s2", "s13"]
    assert set(wells["target"]) == {"gene"}
    assert list(wells["status"]) == ["ok", "omitted", "ok"]
    assert list(read_curves(rdml(runs=2)).wells["well"][::3]) == ["r0/A1", "r1/A1"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (rdml(head='<!DOCTYPE rdml [<!ENTITY a "aaaa">]>'), "document type"),
        (rdml()[:-30], "not well-formed"),
        (zipped(rdml())[:-30], "damaged"),
        (rdml("<adp><cyc>x</cyc></adp>"), "must be numbers"),
        (
            b"<rdml><experiment><run><react><data><cq>20</cq></data></react></run></experiment></rdml>",
            "Cq values only",
        ),
        (b"Well,Sample,Ct\nA1,x,20.1\nA2,y,Undetermined\n", "Cq values only"),
        (CURVES.head(5).to_csv().encode(), "at least 10"),
        (pd.concat([CURVES, CURVES]).to_csv().encode(), "more than one row"),
        (pd.concat([LONG, LONG]).to_csv(index=False).encode(), "two readings for cycle 1"),
        (
            CURVES.set_axis(CURVES.index + 60.5).to_csv(index_label="Temperature").encode(),
            "melting",
        ),
        (CURVES.to_csv().replace(str(CURVES["A2"][7]), "oops").encode(), "'oops' on line 8"),
        (LONG.rename(columns={"Rn": "a"}).assign(b=1.5).to_csv(index=False).encode(), "--column"),
        (CURVES.set_axis(["A1", "A1", "A2"], axis=1).to_csv().encode(), "A1"),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_a_file_that_cannot_be_used_is_explained(content, message):
    with pytest.raises(DataError, match=message):
        read_curves(content)


def test_a_readers_option_is_not_ignored_for_a_table():
    with pytest.raises(OptionError, match="missing= is for reading a file"):
        read_curves(CURVES, missing=-999)


def test_two_sheets_of_curves_need_a_choice():
    content = workbook(FAM=CURVES.reset_index(), HEX=(2 * CURVES).reset_index())
    with pytest.raises(DataError, match="--sheet"):
        read_curves(content)
    np.testing.assert_allclose(read_curves(content, sheet="HEX").readings, 2 * CURVES.T)


@pytest.mark.parametrize(
    ("limit", "size"),
    [
        ("RDML_BYTES", len(rdml())),
        ("RDML_TAGS", rdml().count(b"<")),
        ("QPCR_CURVES", 3),
        ("QPCR_CYCLES", 40),
    ],
)
def test_limits_hold_at_their_value(monkeypatch, limit, size):
    monkeypatch.setattr(limits, limit, size)
    assert len(read_curves(zipped(rdml())).wells) == 3
    monkeypatch.setattr(limits, limit, size - 1)
    with pytest.raises(LimitError, match="limit"):
        read_curves(zipped(rdml()))


def test_the_wells_table_matches_any_spelling_and_reports_the_rest():
    result = quantify(CURVES, b"Well;Gene;Sample Name\na01;g;007\nA02;g;1.10\nH12;g;z\n")
    assert list(result.wells["status"]) == ["ok", "ok", "not_listed"]
    assert list(result.wells["sample"][:2]) == ["007", "1.10"]
    assert "H12" in result.notes[-1]


def test_the_dyes_of_a_well_are_separate_targets():
    table = pd.concat([LONG.assign(Dye="FAM"), LONG.assign(Dye="HEX", Rn=3 * LONG["Rn"])])
    wells = quantify(table).wells.set_index(["target", "well"])
    np.testing.assert_allclose(wells["f0"]["HEX"], 3 * wells["f0"]["FAM"], rtol=1e-4)
    named = quantify(table, {"well": ["A1", "A1"], "dye": ["hex", "fam"], "target": ["x", "y"]})
    assert list(named.wells["target"][named.wells["well"] == "A1"]) == ["y", "x"]


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"well": ["A1", "A1"], "target": ["x", "y"]}, "two different rows"),
        ({"well": ["Q7"], "target": ["x"]}, "No row"),
        ({"well": ["A1"], "volume": [1]}, "target or sample"),
    ],
)
def test_a_wells_table_that_cannot_be_used_is_explained(table, message):
    with pytest.raises(DataError, match=message):
        quantify(CURVES, table)


@pytest.mark.parametrize("kind", ["rdml", "long", "workbook"])
def test_only_the_amounts_of_standards_are_carried(kind):
    tasks = ["STANDARD", "Std-02", "UNKNOWN"]
    setup = pd.DataFrame({"Well": CURVES.columns, "Task": tasks, "Quantity": [1e5, 1e4, 987.6]})
    samples = "".join(
        f'<sample id="s{number}"><type>{task}</type><quantity><value>{value}</value></quantity>'
        "</sample>"
        for number, task, value in [(1, "std", 1e5), (2, "std", 1e4), (13, "unkn", 987.6)]
    )
    content = {
        "rdml": rdml().replace(b"<target ", samples.encode() + b"<target "),
        "long": LONG.merge(setup).to_csv(index=False).encode(),
        "workbook": workbook(Setup=setup, Amplification=LONG),
    }[kind]
    amounts = read_curves(io.BytesIO(content)).wells["amount"]
    np.testing.assert_array_equal(amounts, [1e5, 1e4, np.nan])
