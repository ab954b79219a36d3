"""The result of a study, and `load`, which reads one or a saved comparison."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from clsebayes import limits
from clsebayes.comparison.selection import by_method, choose
from clsebayes.errors import DataError, OptionError, check_choice
from clsebayes.pickling import Picklable
from clsebayes.reporting import output
from clsebayes.reporting.output import PathName
from clsebayes.reporting.summary import Summarised, Summary
from clsebayes.reporting.text import counted
from clsebayes.studies import measures
from clsebayes.studies.display import latex, plots, report, tables
from clsebayes.studies.execution import paths, work
from clsebayes.studies.planning.arguments import as_null, as_whole
from clsebayes.studies.planning.design import Design
from clsebayes.studies.planning.scenarios import described, labels
from clsebayes.studies.records import ANCHOR, Collection, Layout, Task
from clsebayes.studies.storage import store

if TYPE_CHECKING:
    from clsebayes.comparison.result import Comparison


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

    def measure(
        self, *, reference: str | None = None, where: Any = None, null: Any = None
    ) -> xr.Dataset:
        """Return `measures` against another reference, or from some of the replicates.

        Parameters
        ----------
        reference
            The method over which the precision gain is measured, by default the first.
        where
            A Boolean DataArray, such as ``study.replicates["status"] == "ok"``.
        null
            The values that "rejection" tests, in place of the study's own.
        """
        methods = [method["label"] for method in self._layout.methods]
        check_choice("method", methods[0] if reference is None else reference, methods)
        like = self.replicates["estimate"]
        if where is not None:
            boolean = isinstance(where, xr.DataArray) and where.dtype == bool
            if not (boolean and where.sizes.items() <= like.sizes.items()):
                raise OptionError("where must be a Boolean DataArray made from study.replicates.")
            where = where.reindex_like(like, fill_value=False)
        tested = self._layout.null if null is None else as_null(null, self._layout.parameters)
        return by_method(measures.measure(self.replicates, reference or methods[0], tested, where))

    def summary(self, measures: Sequence[str] = tables.SHOWN) -> Summary:
        """Return some measures with their Monte Carlo errors, and notes on what failed.

        Parameters
        ----------
        measures
            The names of the columns, from among the variables of `Study.measures`.
        """
        layout, scenarios = self._layout, self.scenarios
        # The setting "covariates" only numbers the tables of a grid.
        settings = scenarios.drop(columns=["label", "covariates"], errors="ignore")
        shared = [x for x in settings if settings[x].nunique(dropna=False) == 1]
        replicates = counted(self.replicates.sizes["replicate"], "replicate")
        seed = "" if layout.seed is None else f", seed {layout.seed}"
        facts = {
            "Fitted": ", ".join(dict.fromkeys(method["model"] for method in layout.methods)),
            "Data": ", ".join(described({key: layout.scenarios[0][key] for key in shared})),
            "Size": f"{counted(len(scenarios), 'scenario')} of {replicates}{seed}",
            "Null": ", ".join(described(layout.null)),
            "Intervals": f"{100 * layout.prob:g}%; Monte Carlo errors are in brackets",
        }
        shown = {label: text for label, text in facts.items() if text}
        notes = (*tables.alerts(self.replicates), *tables.remarks(self.replicates))
        return Summary("Monte Carlo study", tables.readable(self.measures, measures), shown, notes)

    def plot(
        self,
        kind: str = "coverage",
        *,
        scenarios: Any = None,
        methods: Any = None,
        parameters: Any = None,
        nested: bool = False,
    ) -> Any:
        """Return a Matplotlib figure, of all or some scenarios, methods and parameters.

        Parameters
        ----------
        kind
            A measure, such as "coverage", "median_width" or "rmse", which is drawn against n where
            n varies; "zip"; "qq", for the pivots; or "ranks".
        scenarios, methods, parameters
            Those to draw, one or a list: scenarios by number, and the others by name. By default
            all. A method has the same colour in every plot.
        nested
            Whether to draw a measure as a nested-loop plot, which holds many scenarios in a panel.
        """
        check_choice("plot", kind, (*plots.OF_REPLICATES, *measures.MEASURES))
        chosen = choose(self.replicates, scenario=scenarios, method=methods, parameter=parameters)
        places = {"place": ("method", np.arange(len(self._layout.methods)))}
        if kind in plots.OF_REPLICATES:
            check_choice(f"value of nested for {kind!r}:", nested, [False])
            return plots.OF_REPLICATES[kind](self.replicates.assign_coords(places).sel(chosen))
        settings = [self._layout.scenarios[at] for at in chosen["scenario"]]
        draw = plots.plot_nested if nested else plots.plot_measure
        return draw(self.measures.assign_coords(places).sel(chosen), settings, kind)

    def to_frame(self) -> pd.DataFrame:
        """Return the settings and all measures, by scenario, method and parameter."""
        return tables.long(self.measures)

    def to_csv(self, path: PathName) -> Path:
        """Return the path of a CSV file, written with `to_frame` at full precision.

        Parameters
        ----------
        path
            The file to write. One that exists is replaced.
        """
        return output.write_csv(path, self.to_frame())

    def to_latex(self, path: PathName | None = None, measures: Sequence[str] = tables.SHOWN) -> str:
        """Return a booktabs tabular of methods against scenarios, with a block for each measure.

        A block has even digits and Monte Carlo errors. A dagger marks a cell with failures.

        Parameters
        ----------
        path
            A file to write it to as well.
        measures
            Their names, from among the variables of `Study.measures`.
        """
        text = latex.latex(self.measures, measures)
        if path is not None:
            output.write_text(path, text)
        return text

    def to_html(self, path: PathName) -> Path:
        """Return the path of a report, written as one file with the design, tables and plots.

        Parameters
        ----------
        path
            The file to write. One that exists is replaced.
        """
        page = report.html(
            self.summary(),
            self.measures,
            scenarios=self.scenarios,
            problems=self.problems,
            methods={method["label"]: method["about"] for method in self._layout.methods},
            alerts=tables.alerts(self.replicates),
            plot=self.plot,
        )
        return output.write_text(path, page)

    def data(self, replicate: int, scenario: int = 0) -> Any:
        """Return the data that every method saw in one replicate, as `Model.simulate` would.

        Parameters
        ----------
        replicate, scenario
            Their numbers, counted from 0.
        """
        design, replicate = self._runnable(), one_replicate(replicate).start
        check_choice("scenario", scenario, range(len(design.scenarios)))
        with work.isolated():
            block = paths.block(design, scenario, replicate // design.block_size(scenario))
        if failure := block.failures.get(replicate - block.first):
            raise DataError(f"Replicate {replicate} has no data. {failure}")
        return block.data(replicate - block.first)

    def replay(self, replicate: int) -> "Study":
        """Return a study of one replicate of every scenario, run again in this process.

        Parameters
        ----------
        replicate
            Its number, counted from 0.
        """
        design, numbers = self._runnable(), one_replicate(replicate)
        collection = Collection(self._layout, numbers)
        for scenario, batched in product(range(len(design.scenarios)), collection.missing):
            task = Task(scenario, batched, numbers.start, numbers.stop)
            collection.add(task, work.perform(design, task))
        return as_study(collection, design)

    def _runnable(self) -> Design:
        if self._design is None:
            raise OptionError(
                "A loaded study has no code to run. Call run_study with its design and folder: "
                "that computes nothing anew, and returns a study that can."
            )
        return self._design


def load(path: PathName) -> "Comparison | Study":
    """Return the comparison that `Comparison.save` wrote, or a study, finished or not.

    No code in them is run, and none is needed. Neither holds a model, so a comparison has no
    `fits`, and a study cannot replay.

    Parameters
    ----------
    path
        The file of a comparison, or the folder of a study.

    Raises
    ------
    ClseBayesError
        If they are missing, damaged, or from a newer release with a later format.

    Examples
    --------
    >>> import clsebayes as cb
    >>> _ = cb.run_study("galton-watson", {"m": 1.5}, n=10, initial=20, seed=1, out="growth")
    >>> cb.load("growth").replicates.sizes["replicate"]
    1000
    """
    given = Path(path).expanduser()
    folder = given.parent if given.name == store.HEADER else given
    if not folder.is_dir():
        from clsebayes.comparison import result

        return result.load(path)
    with store.as_damage(folder):
        return as_study(store.read_collection(folder, store.read_header(folder)))


def one_replicate(number: object) -> range:
    """Return the range that holds only this replicate."""
    first = as_whole("The replicate", number, least=0, most=limits.STUDY_RESULTS - 1)
    return range(first, first + 1)


def as_study(collection: Collection, design: Design | None = None) -> Study:
    """Label the records of a collection."""
    layout, records = collection.layout, dict(collection.records)
    both = (*measures.DIMS, "replicate")
    dims = {4: both, 3: ("scenario", "method", "replicate"), 2: ("scenario", "replicate")}
    del records[ANCHOR]
    interval = np.stack([records.pop("lower"), records.pop("upper")], axis=-1)
    variables = {name: (dims[values.ndim], values) for name, values in records.items()}
    variables["interval"] = ((*both, "ci_bound"), interval)
    variables["truth"] = (("scenario", "parameter", "replicate"), records["truth"])
    estimated = [[x in arm["parameters"] for x in layout.parameters] for arm in layout.methods]
    coords = {
        "scenario": np.arange(len(layout.scenarios)),
        "method": [method["label"] for method in layout.methods],
        "parameter": layout.parameters,
        "replicate": np.arange(collection.numbers.start, collection.numbers.stop),
        "ci_bound": ["lower", "upper"],
        **{k: ("scenario", x.to_numpy()) for k, x in _scenarios(layout).items()},
        "estimated": (("method", "parameter"), estimated),
    }
    attrs = {"prob": layout.prob, "given_survival": int(layout.given_survival)}
    attrs |= {} if layout.seed is None else {"seed": layout.seed}
    return Study(by_method(xr.Dataset(variables, coords, attrs)), layout, design)


def _scenarios(layout: Layout) -> pd.DataFrame:
    frame = pd.DataFrame(layout.scenarios).drop(columns="name").rename_axis("scenario")
    named = pd.Series(labels(layout.scenarios))
    unclear = named.duplicated(keep=False) | (named == "")
    numbered = (named + " scenario " + named.index.astype(str)).str.strip()
    frame.insert(0, "label", named.mask(unclear, numbered))
    return frame
