"""Study files, the command, plots and tables."""

import io

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import clsebayes as cb
from clsebayes import limits
from clsebayes.cli import main
from clsebayes.studies.planning.files import read_study

SPEC = """\
# Café
n = 12
replicates = 20
seed = 3
covariates = { x = "uniform(0, 3)" }
truth = { a = 2, b = 0.5 }

[model]
formula = "y ~ a * exp(b * x)"
start = { a = 1, b = 0.1 }
bounds = { a = [0, inf] }

[methods]
clse = "clse"
held = { method = "qle", fixed = { a = 2 } }
"""
PLAIN = 'model = "galton-watson"\ntruth.m = 1.5\nn = 8\ninitial = 20\n'
ODD = r"=1+<b>$\x_{&%"


def command(capsys, *arguments):
    with pytest.raises(SystemExit) as stop:
        main(["study", *map(str, arguments)])
    return stop.value.code, *capsys.readouterr()


@pytest.fixture(scope="module")
def study():
    return cb.run_study(
        "galton-watson",
        {"m": 1.5},
        initial=20,
        scenarios={"label": ODD, "n": [5, 10]},
        methods={ODD: "qle", "_robust": "qle+robust"},
        replicates=100,
        seed=1,
        workers=1,
    )


def test_the_command_equals_the_call_and_writes_the_report(tmp_path, capsys, assert_same):
    spec, out = tmp_path / "study.toml", tmp_path / "out"
    spec.write_text(SPEC, encoding="utf-8")
    code, printed, _ = command(capsys, spec, "--out", out, "--workers", 1)
    called = cb.run_study(
        cb.Model.from_formula("y ~ a * exp(b * x)", {"a": 1, "b": 0.1}, bounds={"a": (0, None)}),
        {"a": 2, "b": 0.5},
        12,
        covariates={"x": lambda rng, rows: rng.uniform(0, 3, rows)},
        methods=["clse", {"held": {"method": "qle", "fixed": {"a": 2}}}],
        replicates=20,
        seed=3,
        workers=1,
    )
    assert (code, printed.strip()) == (0, str(called))
    assert_same(cb.load(out), called)
    table = pd.read_csv(out / "measures.csv")
    np.testing.assert_allclose(table["bias"], called.to_frame()["bias"], 1e-12)
    assert (out / "report.html").read_text().count("<img") == 5
    replayed = pd.read_csv(io.StringIO(command(capsys, spec, "--replay", 13)[1]))
    expected = called.replicates["estimate"].sel(replicate=13).values.ravel()
    np.testing.assert_allclose(replayed["estimate"], expected[np.isfinite(expected)], 1e-12)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_file_is_read_however_it_was_saved(tmp_path, encoding):
    (tmp_path / "study.toml").write_bytes(SPEC.replace("\n", "\r\n").encode(encoding))
    found = read_study(str(tmp_path / "study.toml"))
    assert (found["n"], found["truth"], found["model"].names) == (
        12,
        {"a": 2, "b": 0.5},
        ("a", "b"),
    )


def test_covariates_come_from_a_table_beside_the_file(tmp_path):
    (tmp_path / "x.csv").write_text("x;w\n" + "".join(f"{at},5;1\n" for at in range(12)))
    spec = tmp_path / "study.toml"
    spec.write_text(SPEC.replace('{ x = "uniform(0, 3)" }', '"x.csv"'), encoding="utf-8")
    data = cb.run_study(**read_study(str(spec)), workers=1).data(0)
    assert data["x"].tolist() == [at + 0.5 for at in range(12)]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (PLAIN + "replicats = 5", "Did you mean 'replicates'"),
        (PLAIN + "[options]\ndraw = 5", "Did you mean 'draws'"),
        (PLAIN + "[[scenarios]]\nlable = 'a'", "Did you mean 'label'"),
        (PLAIN + "[targets]\nseed = 5", "above the first heading"),
        (PLAIN + "law = \u201cpoisson\u201d", "not valid TOML"),
        (PLAIN + "n = 9", "Cannot overwrite"),
        (PLAIN + "seed = " + "[" * 100_000, "not valid TOML"),
        (PLAIN + "#" * (limits.STUDY_FILE_BYTES + 1 - len(PLAIN)), "past the limit"),
        (PLAIN + "replicates = 25_000_001", "past the limit"),
        (SPEC.replace("{ a = [0, inf] }", "3"), "of a wrong kind"),
        (SPEC.replace("start =", "# "), "'start'"),
        (SPEC.replace("start =", "strat ="), "Did you mean 'start'"),
        (SPEC.replace("exp(b * x)", "__import__('os').mkdir('ran')"), "Error"),
        (SPEC.replace("uniform(0, 3)", "__import__('os').mkdir('ran')"), "Error"),
        (SPEC.replace("b = 0.5", "b = \"Normal(__import__('os').mkdir('ran'), 1)\""), "Error"),
        (PLAIN + "targets.m = \"__import__('os').mkdir('ran')\"", "Error"),
        ("", "must name a model"),
    ],
    ids=lambda each: each[-24:],
)
def test_a_faulty_file_gets_a_message_and_runs_nothing(
    tmp_path, capsys, monkeypatch, text, message
):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "study.toml").write_text(text, encoding="utf-8")
    code, printed, said = command(capsys, "study.toml", "--out", "out")
    assert (code, printed) == (2, "")
    assert message in said
    assert [each.name for each in tmp_path.iterdir()] == ["study.toml"]


def test_users_text_stays_text(study, tmp_path):
    page = study.to_html(tmp_path / "report.html").read_text()
    assert "<b>$" not in page
    assert "=1+&lt;b&gt;$" in page
    assert pd.read_csv(study.to_csv(tmp_path / "measures.csv"))["method"][0] == f"'{ODD}"
    assert r"=1+\textless{}b\textgreater{}\$\textbackslash{}x\_\{\&\%" in study.to_latex()


def test_a_method_is_selected_by_keyword(study):
    for dataset, name in ((study.measures, "model_se"), (study.replicates, "se")):
        expected = dataset[name].to_numpy()[:, 1]
        assert (dataset[name].sel(method="_robust").to_numpy() == expected).all()
        assert "method" not in getattr(dataset.sel(method=ODD), name).dims


def test_a_study_shows_only_its_documented_names(study):
    assert {name for name in dir(study) if not name.startswith("_")} == {
        *("replicates", "measures", "scenarios", "problems", "measure", "summary", "plot"),
        *("to_frame", "to_csv", "to_latex", "to_html", "data", "replay"),
    }
    assert study.summary().facts["Size"] == "2 scenarios of 100 replicates, seed 1"
    for number in (-1, 1.5, True, 10**30):
        for call in (study.data, study.replay):
            with pytest.raises(cb.ClseBayesError, match="replicate"):
                call(number)


def test_the_plots_show_the_measures(study):
    figure = study.plot("coverage")
    drawn = [each.lines[0].get_ydata() for each in figure.axes[0].containers]
    np.testing.assert_array_equal(np.transpose(drawn), study.measures["coverage"].squeeze())
    assert len(figure.legends[0].get_texts()) == 2
    (axis,) = study.plot("zip", scenarios=1, methods=ODD).axes
    covers = [each[0, 0] <= 0 <= each[1, 0] for each in axis.collections[0].get_segments()]
    assert covers == sorted(covers, reverse=True)
    assert np.mean(covers) == study.measures["coverage"][1, 0, 0]
    with pytest.raises(cb.ClseBayesError, match="Did you mean 'coverage'"):
        study.plot("covrage")
    for kind in ("ranks", "ess_bulk"):
        with pytest.raises(cb.ClseBayesError, match="nothing to plot"):
            study.plot(kind)
    plt.close("all")


def test_the_panels_of_a_figure_share_their_kind_of_scale():
    # The width falls by a factor of about 2 where m is 1, and of about 30 where it is 2.
    setting = {"initial": 100, "methods": ["qle", "qle+robust"], "replicates": 20, "seed": 1}
    study = cb.run_study("galton-watson", {"m": [1, 2]}, [5, 15], **setting, workers=1)
    axes = study.plot("median_width").axes
    assert [each.get_yscale() for each in axes] == ["log", "log"]
    assert [each.get_title() for each in axes] == ["parameter m\nm=1", "parameter m\nm=2"]
    assert study.plot("median_width", scenarios=[0, 1]).axes[0].get_yscale() == "linear"
    first, second = study.plot("zip", scenarios=0).axes
    assert first.get_xlim() == second.get_xlim()
    plt.close("all")
