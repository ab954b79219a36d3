import io
import re

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from PIL import Image

import clsebayes as cb
from clsebayes.cli.app import app
from clsebayes.errors import ClseBayesError
from clsebayes.qpcr import quantify
from clsebayes.reporting.sketches import Layer, Panel, Scale, as_images
from comparisons.ruijter import simulate_curves

COPIES = [80_000, 80_000, 10_000, 10_000]
CURVES = simulate_curves(COPIES, np.random.default_rng(1), noise=0.0005).assign(A5=0.5)
LAYOUT = pd.DataFrame({"well": CURVES.columns, "target": "g", "sample": [*"ttcc", "water"]})


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    CURVES.to_csv("curves.csv")
    LAYOUT.to_csv("layout.csv", index=False)
    return lambda line: CliRunner().invoke(app, ["qpcr", *line.split()])


def test_the_command_writes_what_the_library_gives(run, tmp_path):
    done = run(
        "curves.csv --wells layout.csv --out o --control c --calibrator c=1e4 --baseline 3:11"
    )
    assert done.exit_code == 0, done.output
    assert "Quantified 4 of 5" in done.stdout
    expected = quantify(CURVES, LAYOUT, calibrator={"c": 1e4}, baseline=(3, 11)).wells
    wells = pd.read_csv("o/wells.csv")
    numbers = ["f0", "f0_lower", "f0_upper", "efficiency", "cq", "copies"]
    np.testing.assert_allclose(wells[numbers], expected[numbers], rtol=1e-6)
    assert list(wells["status"]) == ["ok"] * 4 + ["no_amplification"]
    assert "pipetting" in done.stdout
    assert list(wells["note"].str.contains("pipetting")) == [True] * 4 + [False]
    ratios = pd.read_csv("o/ratios.csv").set_index("sample")
    assert ratios["ratio_lower"]["t"] < 8 < ratios["ratio_upper"]["t"]
    assert np.isnan(ratios["ratio"]["water"])
    assert (tmp_path / "o/plots/01-g.png").read_bytes().startswith(b"\x89PNG")
    assert "data:image/png" in (tmp_path / "o/report.html").read_text()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("curves.csv --window 5", "first and a last"),
        ("curves.csv --baseline low", "must be a number"),
        ("curves.csv --normalize-to g", "needs --control"),
        ("curves.csv --control nobody", "No sample or well"),
        ("curves.csv --standards layout.csv", "or else the word file"),
        ("curves.csv --standards file", "states no amounts"),
        ("curves.csv --efficiency-error 5", "between 0 and 1"),
        ("layout.csv", "holds text"),
    ],
)
def test_bad_input_exits_2_and_writes_nothing(run, tmp_path, line, message):
    done = run(f"{line} --out o")
    assert done.exit_code == 2
    assert message in done.stderr
    assert not (tmp_path / "o").exists()


def test_the_wells_table_is_never_overwritten(run, tmp_path):
    LAYOUT.to_csv("wells.csv", index=False)
    done = run("curves.csv --wells wells.csv --out .")
    assert done.exit_code == 2
    assert "overwrite" in done.stderr
    assert pd.read_csv("wells.csv").shape == LAYOUT.shape


def test_a_plate_of_blanks_is_reported_with_exit_status_1(run):
    CURVES[["A5"]].to_csv("blank.csv")
    assert run("blank.csv --out o").exit_code == 1
    assert list(pd.read_csv("o/wells.csv")["status"]) == ["no_amplification"]


def test_names_stay_text(tmp_path):
    layout = LAYOUT.assign(target="../<script>$\\bad{$", sample="=1+1")
    result = quantify(CURVES, layout)
    assert result.save(tmp_path / "o") == tmp_path / "o"
    assert list(tmp_path.iterdir()) == [tmp_path / "o"]
    assert [each.parent for each in tmp_path.rglob("*.png")] == [tmp_path / "o/plots"]
    assert "<script>" not in result._repr_html_()
    assert "<script>" not in (tmp_path / "o/report.html").read_text()
    assert pd.read_csv(tmp_path / "o/wells.csv")["sample"][0] == "'=1+1"
    assert not plt.get_fignums()


def test_the_summary_gives_the_efficiency_and_the_wells_lost():
    result = quantify(CURVES, LAYOUT, prob=0.9)
    summary = result.summary()
    assert summary.title == "Quantified 4 of 5 curves"
    assert summary.facts == {"Intervals": "90%"}
    assert summary.table.loc["g", "efficiency"] == result.wells["efficiency"][0]
    assert summary.notes[-1].startswith("no_amplification (1)")
    assert repr(result) == str(summary)


def test_single_files_return_their_path_and_spare_the_input(tmp_path):
    CURVES.to_csv(source := tmp_path / "curves.csv")
    result = quantify(source)
    np.testing.assert_allclose(
        pd.read_csv(result.to_csv(tmp_path / "w.csv"))["f0"], result.wells["f0"]
    )
    assert "4 of 5 curves" in result.to_html(tmp_path / "r.html").read_text()
    for write in (result.to_csv, result.to_html):
        with pytest.raises(ClseBayesError, match="overwrite the input"):
            write(source)
    for write in (result.save, result.to_html):
        with pytest.raises(ClseBayesError, match="must be a table"):
            write(tmp_path / "o", ratios="A1")
    assert not (tmp_path / "o").exists()


def test_a_targets_fit_is_what_compare_starts_from():
    result = quantify(CURVES)
    estimates = result.compare(methods="clse").intervals["estimate"].values[0]
    np.testing.assert_allclose(estimates, result.fits["all"].params, rtol=1e-6)


def test_files_of_an_earlier_run_are_kept_and_named(tmp_path):
    first = quantify(CURVES, LAYOUT)
    first.save(tmp_path, ratios=first.ratios("A1"))
    first.save(tmp_path, ratios=first.ratios("A1"))
    with pytest.warns(cb.ClseBayesWarning, match=r"left ratios\.csv, plots/01-g\.png in"):
        quantify(CURVES, LAYOUT.assign(target="h")).save(tmp_path)
    assert (tmp_path / "ratios.csv").exists()


def test_the_command_takes_standards_by_name_or_from_the_file(run, tmp_path):
    LAYOUT.assign(amount=[8, 8, 1, 1, None]).to_csv("stated.csv", index=False)
    assert "--standards" in run("curves.csv --wells stated.csv --out o").stdout
    result = quantify(CURVES, LAYOUT, standards={"t": 8, "c": 1}, efficiency_error=0.05)
    for given in ("file", "t=8,c=1", "t=8 --standards c=1"):
        done = run(f"curves.csv --wells stated.csv --efficiency-error 0.05 --standards {given}")
        assert "by_standards" in done.stdout
        wells = pd.read_csv("qpcr-results/wells.csv")
        np.testing.assert_allclose(wells["copies_upper"], result.wells["copies_upper"], rtol=1e-6)
    assert (tmp_path / "qpcr-results/report.html").read_text().count("data:image/png") == 4
    figure = result.plot()
    drawn = {line.get_label(): line.get_xydata()[:-1] for line in figure.axes[3].lines}
    plt.close(figure)
    np.testing.assert_allclose(drawn["standard"].T, [[8, 8, 1, 1], result.wells["cq"][:4]])


@pytest.mark.parametrize(
    ("names", "dyes", "grids", "first_row"),
    [
        (["B01", "a3", "A2", "H12", "A5"], "", 1, ".oo.x......."),
        (["A1", "A2", "P24", "A4", "A3"], "", 1, "ooxo" + "." * 20),
        (["r1/A1", "r1/A2", "r2/A1", "r2/A2", "r1/A4"], "", 2, "oo.x...."),
        (["A1", "A1", "A2", "A2", "A3"], ["FAM", "HEX", "FAM", "HEX", "FAM"], 2, "oox....."),
        (["one", "two", "three", "four", "five"], "", 1, "oooox"),
    ],
    ids=["96", "384", "runs", "dyes", "no positions"],
)
def test_the_report_opens_with_the_plate(tmp_path, names, dyes, grids, first_row):
    result = quantify(CURVES.T.reset_index(drop=True).assign(well=names, dye=dyes))
    text = result.to_html(tmp_path / "r.html").read_text()
    assert re.search("<h2>(.*)</h2>", text)[1] == "Plate"
    assert text.count('class="tiles"') == grids
    row = re.search(r"<b>\w+</b>\n((?:<[ai].*\n)+)", text)[1].splitlines()
    marks = ["." if each == "<i></i>" else "x" if "lost" in each else "o" for each in row]
    assert "".join(marks) == first_row
    assert all(f'id="{anchor}"' in text for anchor in re.findall('href="#(.*?)"', text))


def test_every_target_is_drawn_in_a_small_report(tmp_path):
    curves = simulate_curves([10_000] * 60, np.random.default_rng(2))
    quantify(curves, {"well": curves.columns, "target": np.arange(60) // 3}).save(tmp_path)
    assert len(list(tmp_path.glob("plots/*.png"))) == 20
    assert (tmp_path / "report.html").stat().st_size < 20 * 30_000


@pytest.mark.parametrize("log", [False, True])
def test_an_image_puts_its_points_where_they_belong(log):
    values = np.array([1.0, 2.0, 5.0])
    shown = 10**values if log else values
    layer = Layer([*shown, np.nan], [*shown, 1], "#0072B2", mark="dot")
    (png,), _ = as_images([Panel([layer], Scale("x", log=log), Scale("y", log=log))], "title")
    pixels = np.array(Image.open(io.BytesIO(png)).convert("RGB"))
    down, across = np.nonzero((pixels == (0x00, 0x72, 0xB2)).all(axis=2))
    for places in (across, -down):
        low, middle, high = np.sort(places).reshape(3, -1).mean(axis=1)
        assert (middle - low) / (high - low) == pytest.approx(0.25, abs=0.005)
    assert np.corrcoef(across, down)[0, 1] < -0.99


@pytest.mark.parametrize("value", [0.0, 7.0, np.nan])
def test_a_flat_or_empty_curve_is_drawn(tmp_path, value):
    layout = LAYOUT.assign(target=[*"gggg", "blank"])
    quantify(CURVES.assign(A5=value), layout).save(tmp_path)
    assert (tmp_path / "plots/02-blank.png").exists()
