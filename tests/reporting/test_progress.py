"""Slow work shows a bar, on a terminal and in a notebook, and quick work shows none."""

import io
import sys
import threading
from types import SimpleNamespace

import pytest

import clsebayes as cb
from clsebayes.graph.backends.cache import kept
from clsebayes.reporting import progress

COUNTS = [50, 58, 61, 75, 80, 94, 101, 118]


class Screen(io.StringIO):
    def __init__(self):
        super().__init__()
        self.changed = threading.Condition()

    def isatty(self):
        return True

    def write(self, text):
        with self.changed:
            self.changed.notify_all()
            return super().write(text)

    def comes_to_show(self, text):
        with self.changed:
            return self.changed.wait_for(lambda: text in self.getvalue(), timeout=30)


def terminal(monkeypatch, patience=0):
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(progress, "PATIENCE", patience)
    monkeypatch.setattr(sys, "stderr", screen := Screen())
    return screen


def test_a_comparison_counts_its_stages_on_standard_error(monkeypatch, capsys):
    screen, seen = terminal(monkeypatch), []

    def wait(done, total, stage):
        if stage == "clse":
            seen.append(screen.comes_to_show("1/4"))

    cb.compare(cb.models.GaltonWatson(), COUNTS, ["qle", "clse"], progress=wait)
    assert seen == [True]
    assert capsys.readouterr().out == ""


def test_a_compile_names_itself_in_the_bar_of_its_job(monkeypatch, tmp_path):
    screen = terminal(monkeypatch)
    monkeypatch.setenv("CLSEBAYES_CACHE", str(tmp_path))
    with progress.progress_bar("Fitting"):
        assert kept("", "", lambda module, cache: screen.comes_to_show("Compiling"))


def test_quick_and_hidden_work_shows_nothing(monkeypatch):
    screen = terminal(monkeypatch, patience=600)
    cb.fit(cb.models.GaltonWatson(), COUNTS).summary()
    monkeypatch.setattr(progress, "PATIENCE", 0)
    with progress.progress_bar("Study", shown=False):
        cb.fit(cb.models.GaltonWatson(), COUNTS).summary()
    assert screen.getvalue() == ""


def test_progress_false_hides_the_bar_and_those_within(monkeypatch):
    screen = terminal(monkeypatch)
    watchers = []
    monkeypatch.setattr(progress, "_watcher", lambda job, ended: watchers.append(job.label))
    fit = cb.fit(cb.models.GaltonWatson(), COUNTS)
    cb.sample(fit, seed=1, progress=False)
    assert watchers == ["Fitting"]
    cb.sample(fit, seed=1)
    assert watchers == ["Fitting", "Sampling"]
    assert screen.getvalue() == ""  # the sampler draws no second bar


def test_a_notebook_gets_a_bar_without_widgets_and_loses_it_at_the_end(monkeypatch):
    cell = Screen()

    def update(shown):
        cell.write(shown if isinstance(shown, str) else shown.tasks[0].description)

    shell = SimpleNamespace(kernel=None)
    display = SimpleNamespace(
        HTML=lambda text: "<cleared>", display=lambda *_, **__: SimpleNamespace(update=update)
    )
    monkeypatch.setattr(progress, "PATIENCE", 0)
    monkeypatch.setitem(sys.modules, "ipykernel", SimpleNamespace())
    monkeypatch.setitem(sys.modules, "IPython", SimpleNamespace(get_ipython=lambda: shell))
    monkeypatch.setitem(sys.modules, "IPython.display", display)
    with progress.progress_bar("Sampling"):
        assert cell.comes_to_show("Sampling")
    assert cell.getvalue().endswith("<cleared>")


def test_a_warning_points_at_the_line_that_called(monkeypatch):
    terminal(monkeypatch, patience=600)
    with pytest.warns(cb.ClseBayesWarning, match="extinct") as caught:
        cb.fit(cb.models.GaltonWatson(), [9, 6, 5, 2, 1, 0, 0])
    assert caught[0].filename == __file__
