"""The result of a study."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from clsebayes.comparison.selection import by_method, choose
from clsebayes.errors import DataError, OptionError, check_choice
from clsebayes.pickling import Picklable
from clsebayes.reporting import output
from clsebayes.reporting.output import PathName
from clsebayes.reporting.summary import Summarised, Summary
from clsebayes.reporting.text import counted
from clsebayes.studies import measures
from clsebayes.studies.display import notes, report, tables
from clsebayes.studies.display.measure_plots import plot_measure
from clsebayes.studies.display.replicate_plots import plot_pivots, plot_ranks, plot_zip
from clsebayes.studies.execution import paths, work
from clsebayes.studies.planning.design import Design
from clsebayes.studies.planning.scenarios import as_replicate, labels
from clsebayes.studies.records import ANCHOR, Collection, Layout, Task

_PLOTS = {"zip": plot_zip, "qq": plot_pivots, "ranks": plot_ranks}


@dataclass(frozen=True, eq=False, repr=False)
class Study(Picklable, Summarised):
    """What `run_study` returns, and what `load` reads from its folder.

    Attributes
    ----------
    replicates
        A Dataset with "estimate", "se", "interval", "flag" and "rank" on (scenario, method,
        parameter, replicate); "status", "reason", "seconds", "evaluations", "degrees_of_freedom"
        and a posterior's diagnostics without the parameter; and "truth" and "extinct". Scenarios
        and replicates are numbered from 0. The columns of `scenarios` are coordinates, and so is
        "estimated", which says whether a method estimates a parameter.
    """

    replicates: xr.Dataset
    _layout: Layout
    # A study that was loaded has no design.
    _design: Design | None = None

    @cached_property
    def measures(self) -> xr.Dataset:
        """Each measure, its Monte Carlo error and the counts, on (scenario, method, parameter)."""
        return self.measure()

    @property
    def scenarios(self) -> pd.DataFrame:
        """The label and the settings of each scenario."""
        return _scenarios(self._layout)

    @cached_property
    def problems(self) -> pd.DataFrame:
        """Failures, extinct paths, flagged estimates and unsound chains, counted by reason.

        The columns are "scenario", "label", "method", "problem", "count", "first_replicate" and
        "reason", which is in the words of that first replicate.
        """
        return tables.problems(self.replicates)

    def measure(self, *, reference: str | None = None, where: Any = None) -> xr.Dataset:
        """Return `measures` against another reference, or from some of the replicates.

        Parameters
        ----------
        reference
            The method over which the precision gain is measured, by default the first.
        where
            A Boolean DataArray, such as ``study.replicates["status"] == "ok"``.

        Returns
        -------
        Dataset
            Each measure, its Monte Carlo error and the counts, on (scenario, method, parameter).
        """
        methods = [each["label"] for each in self._layout.methods]
        check_choice("method", methods[0] if reference is None else reference, methods)
        like = self.replicates["estimate"]
        if where is not None and not (
            isinstance(where, xr.DataArray)
            and where.dtype == bool
            and all(like.sizes.get(name) == size for name, size in where.sizes.items())
        ):
            raise OptionError(
                "where must be a Boolean DataArray made from study.replicates, as in "
                'study.replicates["status"] == "ok".'
            )
        where = None if where is None else where.reindex_like(like, fill_value=False)
        return by_method(measures.measure(self.replicates, reference or methods[0], where))

    def summary(self, measures: Sequence[str] = tables.SHOWN) -> Summary:
        """Return some measures with their Monte Carlo errors, for a terminal or a notebook.

        Parameters
        ----------
        measures
            The names of the columns, from among the variables of `Study.measures`.

        Returns
        -------
        Summary
            A row for each scenario, method and parameter, with notes on what failed.
        """
        layout, scenarios = self._layout, self.scenarios
        # The setting "covariates" only numbers the tables of a grid.
        settings = scenarios.drop(columns=["label", "covariates"], errors="ignore")
        shared = [x for x in settings if settings[x].nunique(dropna=False) == 1]
        first = layout.scenarios[0]
        setting = labels([{k: first[k] for k in shared}, dict.fromkeys(shared)])[0]
        replicates = counted(self.replicates.sizes["replicate"], "replicate")
        facts = {
            "Fitted": ", ".join(dict.fromkeys(each["model"] for each in layout.methods)),
            "Data": setting,
            "Size": f"{counted(len(scenarios), 'scenario')} of {replicates}, seed {layout.seed}",
            "Intervals": f"{100 * layout.prob:g}%; Monte Carlo errors are in brackets",
        }
        table = tables.readable(self.measures, measures)
        shown = {label: text for label, text in facts.items() if text}
        said = (*notes.alerts(self.replicates), *notes.remarks(self.replicates))
        return Summary("Monte Carlo study", table, shown, said)

    def plot(
        self,
        kind: str = "coverage",
        *,
        scenarios: Any = None,
        methods: Any = None,
        parameters: Any = None,
    ) -> Any:
        """Return a Matplotlib figure, of all or some scenarios, methods and parameters.

        Parameters
        ----------
        kind
            A measure, such as "coverage", "median_width" or "rmse", which is drawn against n where
            n varies; "zip"; "qq", for the pivots; or "ranks".
        scenarios, methods, parameters
            Those to draw, one or a list: scenarios by number, and the others by name. By default
            all.

        Returns
        -------
        Figure
            A new figure.
        """
        check_choice("plot", kind, (*_PLOTS, *measures.MEASURES))
        chosen = choose(self.replicates, scenario=scenarios, method=methods, parameter=parameters)
        if kind in _PLOTS:
            return _PLOTS[kind](self.replicates.sel(chosen))
        settings = [self._layout.scenarios[at] for at in chosen["scenario"]]
        return plot_measure(self.measures.sel(chosen), settings, kind)

    def to_frame(self) -> pd.DataFrame:
        """Return the settings and all measures as one long table.

        Returns
        -------
        DataFrame
            A row for each scenario, method and parameter.
        """
        return tables.long(self.measures)

    def to_csv(self, path: PathName) -> Path:
        """Write `to_frame` at full precision.

        Parameters
        ----------
        path
            The file to write. One that exists is replaced.

        Returns
        -------
        Path
            The file that was written.
        """
        return output.write_csv(path, self.to_frame())

    def to_latex(self, path: PathName | None = None, measures: Sequence[str] = tables.SHOWN) -> str:
        """Return the table of `summary` as a booktabs tabular.

        Parameters
        ----------
        path
            A file to write it to as well.
        measures
            The names of the columns, from among the variables of `Study.measures`.

        Returns
        -------
        str
            The LaTeX source.
        """
        text = tables.latex(tables.readable(self.measures, measures))
        if path is not None:
            output.write_text(path, text)
        return text

    def to_html(self, path: PathName) -> Path:
        """Write a report with the design, every table and the plots, in one file.

        Parameters
        ----------
        path
            The file to write. One that exists is replaced.

        Returns
        -------
        Path
            The file that was written.
        """
        methods = {each["label"]: each["about"] for each in self._layout.methods}
        tabled = self.replicates, self.measures, self.scenarios, self.problems
        return output.write_text(path, report.html(self.summary(), *tabled, methods, self.plot))

    def data(self, replicate: int, scenario: int = 0) -> Any:
        """Simulate again the data that every method saw in one replicate.

        Parameters
        ----------
        replicate, scenario
            Their numbers, counted from 0.

        Returns
        -------
        Series or DataFrame
            The path, as `Model.simulate` returns one.
        """
        design, replicate = self._runnable(), as_replicate("replicate", replicate)
        check_choice("scenario", scenario, range(len(design.scenarios)))
        with work.isolated():
            block = paths.block(design, scenario, replicate // design.block_size(scenario))
        if failure := block.failures.get(replicate - block.first):
            raise DataError(f"Replicate {replicate} has no data. {failure}")
        return block.data(replicate - block.first)

    def replay(self, replicate: int) -> "Study":
        """Run one replicate of every scenario again, in this process.

        Parameters
        ----------
        replicate
            Its number, counted from 0.

        Returns
        -------
        Study
            A study of that replicate alone.
        """
        design, replicate = self._runnable(), as_replicate("replicate", replicate)
        collection = Collection(self._layout, range(replicate, replicate + 1))
        for scenario in range(len(design.scenarios)):
            for batched in collection.missing:
                task = Task(scenario, batched, replicate, replicate + 1)
                collection.add(task, work.perform(design, task))
        return as_study(collection, design)

    def _runnable(self) -> Design:
        if self._design is None:
            raise OptionError(
                "A loaded study has no code to run. Call run_study with its design and folder: "
                "that computes nothing anew, and returns a study that can."
            )
        return self._design


def as_study(collection: Collection, design: Design | None = None) -> Study:
    """Label the records of a collection."""
    layout, records = collection.layout, dict(collection.records)
    both = (*measures.DIMS, "replicate")
    dims = {4: both, 3: ("scenario", "method", "replicate"), 2: ("scenario", "replicate")}
    del records[ANCHOR]
    interval = np.stack([records.pop("lower"), records.pop("upper")], axis=-1)
    variables = {name: (dims[each.ndim], each) for name, each in records.items()}
    variables["interval"] = ((*both, "ci_bound"), interval)
    variables["truth"] = (("scenario", "parameter", "replicate"), records["truth"])
    estimated = [[x in each["parameters"] for x in layout.parameters] for each in layout.methods]
    coords = {
        "scenario": np.arange(len(layout.scenarios)),
        "method": [each["label"] for each in layout.methods],
        "parameter": layout.parameters,
        "replicate": np.arange(collection.numbers.start, collection.numbers.stop),
        "ci_bound": ["lower", "upper"],
        **{k: ("scenario", x.to_numpy()) for k, x in _scenarios(layout).items()},
        "estimated": (("method", "parameter"), estimated),
    }
    attrs = {
        "seed": layout.seed,
        "prob": layout.prob,
        "given_survival": int(layout.given_survival),
    }
    return Study(by_method(xr.Dataset(variables, coords, attrs)), layout, design)


def _scenarios(layout: Layout) -> pd.DataFrame:
    frame = pd.DataFrame(layout.scenarios).drop(columns="name").rename_axis("scenario")
    named = pd.Series(labels(layout.scenarios))
    unclear = named.duplicated(keep=False) | (named == "")
    frame.insert(
        0,
        "label",
        named.mask(unclear, (named + " scenario " + named.index.astype(str)).str.strip()),
    )
    return frame
