"""Labels and responses on their way from a file to a result."""

import io
import json
import pickle

import numpy as np
import pandas as pd
import pytest

import clsebayes as cb
from clsebayes.cli import main
from clsebayes.errors import DataError

MEAN = cb.Model.from_formula("y ~ a", {"a": 0})
SUBJECTS = ["1.1", "1.2", "1.10", "1.20", "2.1", "2.10"]


def frame(labels):
    """Return rows whose mean is the position of their label. The last label has a single row."""
    rows = [(label, at + error) for at, label in enumerate(labels[:-1]) for error in (-1, 1)]
    return pd.DataFrame([*rows, (labels[-1], len(labels) - 1)], columns=["subject", "y"])


def as_csv(table):
    return table.to_csv(index=False).encode()


def as_workbook(table):
    table.to_excel(content := io.BytesIO(), index=False)
    return content.getvalue()


def means(table):
    return cb.fit(MEAN, table, by={"a": "subject"}).params.to_dict()


def expected(labels):
    return pytest.approx({f"a[{label}]": at for at, label in enumerate(labels)}, abs=1e-6)


@pytest.mark.parametrize("saved", [as_csv, as_workbook])
@pytest.mark.parametrize(
    "labels",
    [
        SUBJECTS,
        ["1", "01", "001"],
        ["007", "010", "120"],
        ["1E2", "100", "10E1"],
        ["none", "10", "20"],
        ["1.2.3", "1.02.3", "2.1.3"],
        ["01.01.10", "1.1.10", "1.2.10"],
        ["5 mg", "10 mg", "20 mg"],
        ["12345678901234567890123", "12345678901234567890124", "5"],
    ],
    ids=" ".join,
)
def test_levels_are_named_as_the_file_spells_them(labels, saved):
    assert means(cb.read_table(saved(frame(labels)))) == expected(labels)


def test_true_numbers_of_a_workbook_keep_their_digits():
    for labels in ([1.125, 2.5, 3], [1.125, "B", 3]):
        assert means(cb.read_table(as_workbook(frame(labels)))) == expected(labels)


def test_each_subject_is_a_path():
    paths = {label: [at + 1, 2 * at + 3, 5] for at, label in enumerate(SUBJECTS)}
    table = pd.DataFrame(paths).melt(var_name="subject", value_name="y")
    fit = cb.fit(cb.models.GaltonWatson(), cb.read_table(as_csv(table)), group="subject")
    counts = np.array(list(paths.values()))
    assert fit.params["m"] == pytest.approx(counts[:, 1:].sum() / counts[:, :-1].sum())


def test_labels_follow_their_rows_or_say_that_they_cannot():
    labels = ["1", "01", "2"]
    table = cb.read_table(content := as_csv(frame(labels)))
    for changed in (table.sort_values("y"), pickle.loads(pickle.dumps(table))):
        assert means(changed) == expected(labels)
    with pytest.raises(DataError, match=r"1, 01.*text='subject'"):
        means(table.sort_values("y", ignore_index=True))
    table = cb.read_table(content, text="subject")
    assert means(table.sort_values("y", ignore_index=True)) == expected(labels)


def test_codes_that_recur_are_text_and_measurements_are_not():
    table = cb.read_table(b"subject,y\n1.1,1.5\n1.10,1.50\n1.1,2\n1.10,2.0\n")
    assert table.to_dict("list") == {"subject": ["1.1", "1.10"] * 2, "y": [1.5, 1.5, 2, 2]}


@pytest.mark.parametrize("saved", [as_csv, as_workbook])
def test_a_label_is_one_in_either_form_of_its_accent_but_not_in_capitals(saved):
    table = frame(["Orl\u00e9ans", "Paris"])
    table.loc[0, "subject"] = "Orle\u0301ans"
    assert means(cb.read_table(saved(table))) == expected(["Orl\u00e9ans", "Paris"])
    table.loc[0, "subject"] = "PARIS"
    with pytest.raises(DataError, match="both 'PARIS' and 'Paris'"):
        means(cb.read_table(saved(table)))


@pytest.mark.parametrize(
    ("variance", "usual", "code"),
    [("mu * (1 - mu)", (0, 1), 9), ("mu * (1 - mu)", (1, 1), 2), ("mu", (3, 5), -9)],
)
def test_a_code_outside_the_range_is_refused_with_its_line(variance, usual, code):
    content = as_csv(pd.DataFrame({"y": [*usual * 3, code, *usual, *[code] * 4]}))
    model = cb.Model.from_formula("y ~ a", {"a": 0.5}, variance=variance)
    with pytest.raises(DataError, match="line 8"):
        cb.fit(model, cb.read_table(content))


def run(capsys, *arguments):
    with pytest.raises(SystemExit) as stopped:
        main(list(map(str, arguments)))
    printed = capsys.readouterr()
    assert not stopped.value.code, printed.err
    return printed.out


def test_the_command_line_keeps_labels_apart(tmp_path, capsys):
    (file := tmp_path / "subjects.csv").write_bytes(as_csv(frame(SUBJECTS)))
    options = "--formula", "y ~ a", "--start", "a=0", "--by", "a=subject", "--json"
    found = json.loads(run(capsys, "fit", file, *options))["parameters"]
    assert {name: row["estimate"] for name, row in found.items()} == expected(SUBJECTS)


def test_a_study_keeps_labels_apart(tmp_path, capsys):
    (tmp_path / "design.csv").write_bytes(as_csv(frame(SUBJECTS).rename(columns={"y": "x"})))
    truth = ", ".join(f'"a[{label}]" = {at + 20}' for at, label in enumerate(SUBJECTS))
    (study := tmp_path / "study.toml").write_text(
        'model = {formula = "y ~ a", start = {a = 20}, variance = "mu", dispersion = 1}\n'
        f'covariates = "design.csv"\nby = {{a = "subject"}}\ntruth = {{{truth}}}\n'
        'methods = ["qle"]\nreplicates = 3\nseed = 1\n'
    )
    printed = run(capsys, "study", study, "--out", tmp_path / "out")
    assert all(f"a[{label}]" in printed for label in SUBJECTS)
