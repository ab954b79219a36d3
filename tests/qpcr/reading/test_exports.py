"""Exports in the layouts of the instruments' software, filled with simulated curves."""

import io
import re
import shlex
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from clsebayes.cli import main
from clsebayes.errors import DataError, OptionError
from clsebayes.qpcr import quantify, read_curves
from comparisons.ruijter import simulate_curves

CURVES = simulate_curves([1e5, 1e5, 1e4, 1e4], np.random.default_rng(1), cycles=40).round(6)
CURVES.columns = WELLS = ["A1", "A2", "B1", "B2"]
NUMBERS, SAMPLES = [1, 2, 13, 14], ["std", "std", "liver 1", "liver 1"]
AMOUNTS = [1e5, 1e5, np.nan, np.nan]
LABELS = list(zip(NUMBERS, WELLS, SAMPLES, ["STANDARD"] * 2 + ["UNKNOWN"] * 2, strict=True))
SECTIONS = {
    "Sample Setup": [
        ["Well", "Well Position", "Sample Name", "Sample Color", "Target Name", "Task", "Quantity"],
        *([n, w, s, "RGB(176,23,31)", "IL6", t, "100,000.000" * (n < 3)] for n, w, s, t in LABELS),
        [15, "B3"],
    ],
    "Amplification Data": [
        ["Well", "Cycle", "Target Name", "Rn", "Delta Rn"],
        *([n, k, "IL6", rn, 0.5] for n, w, *_ in LABELS for k, rn in CURVES[w].items()),
    ],
    "Results": [
        ["Well", "Well Position", "Omit", "Sample Name", "Target Name", "Task", "CT", "Quantity"],
        *(
            [n, w, str(n == 14).lower(), s, "IL6", t, "Undetermined", 794.9]
            for n, w, s, t in LABELS
        ),
        [],
        ["Analysis Type = Singleplex"],
        ["RQ Min/Max Confidence Level = 95.0"],
    ],
    "Melt Curve Raw Data": [
        ["Well", "Well Position", "Reading", "Temperature", "Fluorescence"],
        *([n, w, k, 60 + k / 7, 9.5] for n, w, *_ in LABELS for k in range(1, 60)),
    ],
}
DETAILS = [["Block Type", "96-Well Block (0.2mL)"], ["Date Created", "2014-09-10"], ["Runs", 1], []]


def as_text(sections=SECTIONS):
    lines = [f"* {' = '.join(map(str, each))}" for each in DETAILS[:-1]]
    for title, rows in sections.items():
        lines += ["", f"[{title}]", *("\t".join(map(str, row)) for row in rows)]
    return "\r\n".join(lines).encode()


def as_workbook(sections=SECTIONS):
    book, content = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for title, rows in sections.items():
        sheet = book.create_sheet(title)
        for row in DETAILS + rows:
            sheet.append(row)
    book.save(content)
    return content.getvalue()


@pytest.mark.parametrize("saved", [as_text, as_workbook])
def test_the_setup_labels_the_curves(saved):
    plate = read_curves(saved())
    assert_array_equal(plate.readings, CURVES.T)
    assert list(plate.wells["well"]) == WELLS
    assert list(plate.wells["sample"]) == SAMPLES
    assert list(plate.wells["omitted"]) == [False, False, False, True]
    assert_array_equal(plate.wells["amount"], AMOUNTS)
    assert re.search("sample names are those of .*'Sample Setup'", " ".join(plate.notes))


@pytest.mark.parametrize("saved", [as_text, as_workbook])
def test_exports_that_lack_a_section(saved):
    def without(title):
        return saved({name: rows for name, rows in SECTIONS.items() if name != title})

    assert list(read_curves(without("Sample Setup")).wells["sample"]) == SAMPLES
    with pytest.raises(DataError, match="Cq values only"):
        read_curves(without("Amplification Data"))


def test_a_wells_table_may_number_the_wells_or_be_an_export():
    wells = quantify(as_text(), {"well": [1, 13], "sample": ["x", "y"]}).wells
    assert list(wells["sample"]) == ["x", "std", "y", "liver 1"]
    assert list(quantify(CURVES, as_workbook()).wells["sample"]) == SAMPLES


def test_each_target_of_a_well_has_its_own_amount():
    setup = [["Well", "Sample Name", "Target Name", "Task", "Quantity"]]
    setup += [["A1", "mix", "a", "STANDARD", 50], ["A1", "mix", "b", "STANDARD", 700]]
    rows = [["A1", k, target, rn] for target in "ba" for k, rn in CURVES["A1"].items()]
    curves = [["Well", "Cycle", "Target Name", "Rn"], *rows]
    wells = read_curves(as_text({"Sample Setup": setup, "Amplification Data": curves})).wells
    assert wells[["target", "sample", "amount"]].to_numpy().tolist() == [
        ["b", "mix", 700],
        ["a", "mix", 50],
    ]


def test_layouts_that_disagree_name_no_sample_unless_one_is_the_setup():
    layouts = {x: [["Well", "Sample"], [1, x], [2, x], [13, x]] for x in ("first", "second")}
    plate = read_curves(as_workbook({"Amplification": SECTIONS["Amplification Data"], **layouts}))
    assert not plate.wells["sample"].any()
    assert "different ones" in plate.notes[-1]
    assert list(read_curves(as_workbook(layouts | SECTIONS)).wells["sample"]) == SAMPLES


def lightcycler(programs=(2, 3), filters=("483-533",)):
    lines = ["Raw Data\tExperiment - Liver (Run on LCS480 1.5.0.39)"]
    lines += ["\t".join(["SamplePos\tSampleName\tProg#\tSeg#\tCycle#\tTime\tTemp", *filters])]
    for well, sample in zip(WELLS, SAMPLES, strict=True):
        rows = {
            2: [(k, 71.8 + k % 3 / 10, rn) for k, rn in CURVES[well].items()],
            3: [(1, 65 + k / 4, 30 - k / 5) for k in range(120)],
        }
        for program in programs:
            for cycle, heat, value in rows[program]:
                values = [value * (at + 1) for at in range(len(filters))]
                cells = [well, sample, program, 3, cycle, 9000 * len(lines), heat, *values]
                lines.append("\t".join(map(str, cells)))
    return "\r\n".join(lines).encode()


def test_lightcycler_text():
    plate = read_curves(lightcycler())
    assert_array_equal(plate.readings, CURVES.T)
    assert plate.wells[["well", "sample"]].to_dict("list") == {"well": WELLS, "sample": SAMPLES}
    assert "Prog# 2" in " ".join(plate.notes)
    plate = read_curves(lightcycler(filters=("465-510", "533-580")))
    assert_array_equal(plate.readings[plate.wells["dye"] == "533-580"], 2 * CURVES.T)
    with pytest.raises(DataError, match="melting curves"):
        read_curves(lightcycler(programs=[3]))


@pytest.mark.parametrize("step", [1, 0.5, 0.4])
@pytest.mark.parametrize("result", [{"Tm": 84.2}, {"Tm": np.nan}, {}])
def test_a_table_of_melting_curves_is_refused(step, result):
    labels = pd.DataFrame(
        {"Well": WELLS, "Sample": SAMPLES, "Sample Type": "unkn", "Target": "IL6", **result}
    )

    def saved(header):
        values = pd.DataFrame(CURVES.T.to_numpy(), columns=[f"{each:g}" for each in header])
        return labels.join(values).to_csv(sep="\t", index=False).encode()

    with pytest.raises(DataError, match="melting curves"):
        read_curves(saved(60 + step * np.arange(40)))
    assert_array_equal(read_curves(saved(CURVES.index)).readings, CURVES.T)


@pytest.mark.parametrize("name", ["run.eds", "run.zip", "run.pcrd"])
@pytest.mark.parametrize("members", [1, 3])
def test_an_instruments_own_file_is_named_with_the_export_to_make(tmp_path, name, members):
    folder = "data" if name.endswith("pcrd") else "apldbio/sds"
    with zipfile.ZipFile(tmp_path / name, "w") as archive:
        for member in ["experiment.xml", "plate_setup.xml", "analysis_result.txt"][:members]:
            archive.writestr(f"{folder}/{member}", "")
    with pytest.raises(DataError, match=r"own file.* export .*Amplification"):
        read_curves(tmp_path / name)


def rdml(*scales):
    def run(name, scale):
        reactions = "".join(
            f'<react id="{well}"><sample id="{sample}"/><data><tar id="IL6"/>'
            + "".join(
                f"<adp><cyc>{k}</cyc><fluor>{scale * v}</fluor></adp>"
                for k, v in CURVES[well].items()
            )
            + "</data></react>"
            for well, sample in zip(WELLS, SAMPLES, strict=True)
        )
        return f'<run id="day {name}">{reactions}</run>'

    standard = '<sample id="std"><type>std</type><quantity><value>1e5</value></quantity></sample>'
    runs = "".join(run(name, scale) for name, scale in enumerate(scales, 1))
    target = '<target id="IL6"><dyeId id="FAM"/></target>'
    return f'<rdml>{standard}{target}<experiment id="e">{runs}</experiment></rdml>'.encode()


def long_table(*scales):
    long = CURVES.reset_index().melt("cycle", var_name="well", value_name="Rn")
    long = long.assign(target="IL6", sample=np.repeat(SAMPLES, 40))
    return pd.concat(
        long.assign(run=f"day {n}", Rn=x * long["Rn"]) for n, x in enumerate(scales, 1)
    )


@pytest.mark.parametrize("saved", [rdml, long_table])
@pytest.mark.parametrize("factor", [2, 40_000])
def test_each_run_keeps_its_own_scale(saved, factor):
    alone, both = quantify(saved(1)), quantify(saved(1, factor))
    assert set(both.wells["status"]) == {"ok"}
    assert_allclose(both.wells["f0"], np.outer([1, factor], alone.wells["f0"]).ravel(), rtol=1e-3)
    found = both.ratio("std", "liver 1", target="day 2/IL6")
    assert_allclose(found, alone.ratio("std", "liver 1"), rtol=1e-3)
    with pytest.raises(DataError, match="not both quantified"):
        both.ratio("day 1/A1", "day 2/A1")


def test_runs_share_a_target_if_their_heights_agree_or_the_user_says_so():
    for plate in (read_curves(rdml(1, 1.1)), read_curves(rdml(1, 2), run="all")):
        assert list(quantify(plate).targets["target"]) == ["IL6"]


def test_a_run_is_chosen_by_name_or_number():
    for run in ("day 2", 2):
        plate = read_curves(rdml(1, 3), run=run)
        assert_allclose(plate.readings, 3 * CURVES.T)
        assert list(plate.wells["well"]) == WELLS
        assert_array_equal(plate.wells["amount"], AMOUNTS)
    with pytest.raises(OptionError, match="no run 'day 3'"):
        read_curves(rdml(1, 3), run="day 3")


def test_a_row_of_the_wells_table_holds_for_its_run_or_for_each():
    for table, expected in [
        ({"well": ["A1"], "sample": ["x"]}, ["x", "x"]),
        ({"well": ["day 2/A1"], "sample": ["x"]}, ["std", "x"]),
        ({"run": ["day 2", "day 1"], "well": "A1", "sample": ["x", "y"]}, ["y", "x"]),
    ]:
        assert list(quantify(rdml(1, 1), table).wells["sample"][::4]) == expected


@pytest.mark.parametrize("title", ["", "\nSecond run\n"])
def test_runs_pasted_one_under_another(title):
    content = (CURVES.to_csv() + title + (3 * CURVES).to_csv()).encode()
    with pytest.raises(DataError, match=r"--table 1 .* --table 2"):
        read_curves(content)
    assert_allclose(read_curves(content, table=2).readings, 3 * CURVES.T)
    assert read_curves(content, table="all").wells["run"].nunique() == 2


def test_the_command_reads_the_run_that_its_note_offers(tmp_path):
    (file := tmp_path / "runs.xml").write_bytes(rdml(1, 40_000))
    advice = re.search(r"--run '[^']*'", " ".join(read_curves(file).notes))[0]
    with pytest.raises(SystemExit) as stopped:
        main(["qpcr", str(file), "--out", str(tmp_path / "out"), *shlex.split(advice)])
    assert not stopped.value.code
    assert list(pd.read_csv(tmp_path / "out/wells.csv")["well"]) == WELLS


def rows_of(curves, *labels):
    rows = zip(*labels, *curves.to_numpy(), strict=True)
    return "".join(",".join(map(str, row)) + "\n" for row in rows)


@pytest.mark.parametrize("samples", [SAMPLES, ["1.1", "1.1", "1.10", "1.10"], list("abcd")])
@pytest.mark.parametrize("details", ["", "Excel Raw Data Export\nFile,run.rex\nOperator,\n\n"])
def test_rotor_gene_tubes(samples, details):
    header = f"ID,Page 1,{','.join(map(str, CURVES.index))}\n"
    text = details + "Channel Cycling A.Green\n\n" + header + rows_of(CURVES, range(1, 5), samples)
    plate = read_curves(text.encode())
    assert_array_equal(plate.readings, CURVES.T)
    assert list(plate.wells["well"]) == list("1234")
    assert list(plate.wells["sample"]) == samples
    text += "\nChannel Cycling A.Yellow\n\n" + header + rows_of(2 * CURVES, range(1, 5), samples)
    plate = read_curves(text.encode())
    assert_array_equal(plate.readings[plate.wells["target"].str.endswith("Yellow")], 2 * CURVES.T)


@pytest.mark.parametrize("gap", ["", "\n"])
@pytest.mark.parametrize("second", [WELLS, ["C1", "C2", "D1", "D2"]])
def test_titled_blocks_without_cycle_numbers(gap, second):
    text = f"IL6\n{rows_of(CURVES, WELLS)}{gap}ACTB\n{rows_of(3 * CURVES, second)}"
    plate = read_curves(text.encode())
    assert_array_equal(plate.cycles, CURVES.index)
    assert_array_equal(plate.readings, np.vstack([CURVES.T, 3 * CURVES.T]))
    assert list(plate.wells["well"]) == WELLS + second
    assert list(plate.wells["target"]) == ["IL6"] * 4 + ["ACTB"] * 4
    assert_array_equal(read_curves(text.encode(), table="ACTB").readings, 3 * CURVES.T)
    with pytest.raises(DataError, match="'oops' on line 3"):
        read_curves(text.replace(str(CURVES["A2"][7]), "oops").encode())


@pytest.mark.parametrize("saved", [as_text, as_workbook])
def test_samples_are_named_as_written(saved):
    samples = ["1.1", "1.10", "007", "7"]
    setup = [["Well", "Sample Name"], *map(list, zip(NUMBERS, samples, strict=True))]
    content = saved({"Sample Setup": setup, "Amplification Data": SECTIONS["Amplification Data"]})
    assert list(read_curves(content).wells["sample"]) == samples
    layout = pd.DataFrame({"well": WELLS, "sample": samples}).to_csv(index=False).encode()
    assert list(quantify(CURVES, layout).wells["sample"]) == samples


def test_standards_of_one_target_need_one_unit():
    def saved(unit):
        second = (
            '<sample id="liver 1"><type>std</type>'
            f"<quantity><value>1e4</value><unit>{unit}</unit></quantity></sample><target "
        )
        first = rdml(1).replace(b"</value>", b"</value><unit>cop</unit>")
        return first.replace(b"<target ", second.encode())

    with pytest.raises(DataError, match="'std' in 'cop' and 'liver 1' in 'ng'"):
        quantify(saved("ng"), standards="file")
    stated = quantify(saved("ng"), standards={"std": 1e5, "liver 1": 1e4})
    assert_allclose(stated.wells["f0"], quantify(saved("cop"), standards="file").wells["f0"])
