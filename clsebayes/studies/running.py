"""`run_study`: from the user's arguments to a finished `Study`."""

import math
import warnings
from collections.abc import Callable, Generator, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from time import perf_counter
from typing import TYPE_CHECKING, Any

from clsebayes import limits
from clsebayes.errors import ClseBayesWarning, LimitError, OptionError, check_prob
from clsebayes.reporting.output import PathName
from clsebayes.reporting.progress import progress_bar
from clsebayes.reporting.text import counted
from clsebayes.seeds import whole_seed
from clsebayes.studies.execution import answers, paths, pools, work
from clsebayes.studies.execution.schedule import Schedule
from clsebayes.studies.execution.shipping import ShippingError
from clsebayes.studies.planning.arms import as_arms
from clsebayes.studies.planning.design import Design
from clsebayes.studies.planning.scenarios import as_count, as_model, as_replicate, as_whole, expand
from clsebayes.studies.records import Collection
from clsebayes.studies.storage import resuming, store

if TYPE_CHECKING:
    from clsebayes.studies.result import Study

# Starting processes takes about a second, so by default shorter work is done here.
_TRIAL_SECONDS, _WORTH_SECONDS = 0.5, 4.0


def run_study(
    model: Any,
    truth: Any = None,
    n: Any = None,
    *,
    groups: Any = None,
    initial: Any = None,
    covariates: Any = None,
    by: Any = None,
    law: Any = None,
    generator: Any = None,
    targets: Any = None,
    scenarios: Any = None,
    methods: Any = ("clse", "qle"),
    options: Any = None,
    replicates: int = 1000,
    prob: float = 0.95,
    given_survival: bool = False,
    seed: int | None = None,
    replay: int | None = None,
    out: PathName | None = None,
    workers: int | None = None,
    scheduler: Any = None,
    progress: bool = True,
) -> "Study":
    """Simulate data sets, run every method on each, and measure how the methods perform.

    Each replicate has its own seed, made from `seed`, its scenario's settings and its number. The
    results are the same whatever the workers and interruptions, timings aside.

    Parameters
    ----------
    model
        The model to fit, or the name of a built-in one.
    truth
        The generating values by name, those of the law too. A list of values, or of such mappings,
        makes a grid. A PyMC distribution, its name as in "Uniform(1, 2)", or a function of ``rng``
        draws the value anew for each replicate; a distribution is then also the default prior.
    n, groups, initial, covariates, law
        As in `Model.simulate`. A list makes a grid. Where the model needs several initial values,
        a grid of them is a list of lists. With groups, a true "sd_m" makes "m" differ among them.
    by
        As in `fit`, for the generator and for `model`. It names covariates, which may list labels,
        or "group". Each level then needs a true value, as "Vm[treated]".
    generator
        The model that generates the data, if it is not `model`; or a list of them, or a mapping by
        label.
    targets
        By name, the true values of fitted parameters: numbers, or expressions or functions of the
        generating values. The default is the generating value of the same name.
    scenarios
        A list of changes to the arguments above, each a mapping that may also hold a "label".
    methods
        Names as in `compare`, or a mapping from your own labels to a name, to a mapping with a
        "method", its options and perhaps its own "model", or to a function. A list may mix these.
        A function takes the data and any of ``model``, ``rng`` and ``prob``. It returns a fit, a
        posterior, or "estimate", "se", "lower" and "upper", each by parameter.
    options
        What every built-in method gets: the options of `fit`, where "start" may also be "truth";
        "priors", "draws", "tune", "chains", "sampler", "target_accept" and "ci_kind" for
        posteriors; the fitted "law"; and "bootstrap", its number of resamples.
    replicates
        The number of data sets in each scenario.
    prob
        The probability of the intervals.
    given_survival
        Leave extinct paths unfitted and out of the measures. They are counted, and not redrawn.
    seed
        A whole number. The default is that of the study in `out`, or else a fresh one.
    replay
        Run only the replicate with this number, counted from 0, and write nothing.
    out
        A folder for the results as they finish. The same call resumes, and one with more
        replicates extends. Another design is refused. After an upgrade, stored results that this
        version would not give are set aside with a warning, and computed again.
    workers
        The number of local processes; 1 works in this one. The default is one for each core, if
        the work is long enough to gain by that. Workers must give this process's results on the
        first replicates, or the study stops; by default it then goes on in this process.
    scheduler
        A Dask client, a cluster, or the address of a scheduler, in place of local processes.
    progress
        Whether to show a bar, in a terminal or a notebook.

    Returns
    -------
    Study
        Every estimate and interval, with the measures of each method and their Monte Carlo errors.

    Warns
    -----
    ClseBayesWarning
        If paths could not be simulated, or a method gave nothing in a whole scenario.

    Examples
    --------
    >>> import clsebayes as cb
    >>> study = cb.run_study(
    ...     "galton-watson", {"m": 1.5}, n=[10, 20], initial=20, replicates=500, seed=1
    ... )
    >>> study.measures["coverage"].sel(method="qle", parameter="m").round(2).values.tolist()
    [0.94, 0.95]
    """
    model = as_model(model)
    replicates = as_count("replicates", replicates)
    replay = None if replay is None else as_replicate("replay", replay)
    check_prob(prob)
    _check(given_survival, workers, scheduler)
    shared = {"truth": truth, "n": n, "initial": initial, "covariates": covariates, "law": law}
    shared |= {"generator": model if generator is None else generator, "targets": targets}
    grid = expand(shared | {"groups": groups, "by": by}, scenarios)
    design = Design(
        grid,
        as_arms(model, methods, options, by, float(prob), grid),
        whole_seed(None) if seed is None else as_whole("seed", seed),
        float(prob),
        bool(given_survival),
    )
    numbers = range(replicates) if replay is None else range(replay, replay + 1)
    _check_design(design, numbers.stop - numbers.start)

    with _within_memory(), ExitStack() as stack:
        folder = (
            stack.enter_context(store.locked(out)) if out is not None and replay is None else None
        )
        stored = None if out is None else store.stored_header(out)
        if seed is None and stored:
            design = replace(design, seed=stored["layout"].seed)
        elif seed is None and replay is not None:
            raise OptionError("To replay a replicate, give the study's seed or its folder.")
        fingerprints = {} if out is None else design.fingerprints()
        if stored and out is not None:
            outdated = resuming.check_design(out, stored, design, fingerprints)
            if outdated and folder is not None:
                resuming.supersede(folder, outdated)
        client = None if scheduler is None else stack.enter_context(pools.connected(scheduler))
        collection = Collection(design.layout(), numbers)
        if folder is not None:
            store.write_header(folder, collection.layout, fingerprints, replicates, stored)
            for damaged in store.read_parts(folder, collection):
                damaged.unlink()
        schedule = Schedule(design, collection)
        update: Callable[..., None] = stack.enter_context(progress_bar("Study", shown=progress))
        update(schedule.done, schedule.total)
        finishing = _finishing(schedule, workers, client)
        for task, records, seconds in stack.enter_context(closing(finishing)):
            if folder is not None:
                store.write_part(folder, task, records)
            collection.add(task, records)
            schedule.finished(task, seconds)
            update(schedule.done, schedule.total)

    from clsebayes.studies.display.notes import alerts
    from clsebayes.studies.result import as_study

    study = as_study(collection, design)
    for sentence in alerts(study.replicates):
        warnings.warn(sentence, ClseBayesWarning, stacklevel=2)
    return study


def _check(survival: Any, workers: Any, scheduler: Any) -> None:
    if survival not in (True, False):
        raise OptionError(f"given_survival must be true or false, but it is {survival!r:.80}.")
    if workers is not None and scheduler is not None:
        raise OptionError("Give workers or a scheduler, not both: a cluster has its own workers.")
    if workers is not None and as_count("workers", workers) > limits.STUDY_WORKERS:
        raise LimitError(
            f"{workers:,} workers are past the limit of {limits.STUDY_WORKERS} local processes. "
            "Use one for each core, or a Dask scheduler."
        )


def _check_design(design: Design, replicates: int) -> None:
    sizes = {
        "scenario": len(design.scenarios),
        "method": len(design.arms),
        "parameter": len(design.parameters),
        "replicate": replicates,
    }
    if (size := math.prod(sizes.values())) > limits.STUDY_RESULTS:
        factors = " x ".join(counted(count, noun) for noun, count in sizes.items())
        raise LimitError(
            f"{factors} make {size:,} estimates, past the limit of {limits.STUDY_RESULTS:,}. "
            "Use fewer, or split the grid into several studies."
        )
    design.check()
    for arm in design.arms:
        if callable(arm.method):
            answers.wanted_by(arm.method, arm.label)
    with work.isolated():
        paths.try_out(design)


def _finishing(
    schedule: Schedule, workers: int | None, client: Any
) -> Generator[pools.Finished, None, None]:
    """Run the tasks. By default they begin in this process, and move out if they prove long."""
    design, tasks, most = schedule.design, schedule.tasks(), schedule.most_tasks()
    if client is not None:
        yield from pools.on_cluster(design, tasks, client)
        return
    chosen = workers is not None
    if workers is None:
        import loky

        workers = loky.cpu_count()
        if len(schedule.collection.numbers) == 1:
            workers = 1
        if not any(arm.bayesian for arm in design.arms):
            began, before = perf_counter(), schedule.done
            for finished in pools.here(design, tasks):
                yield finished
                spent = perf_counter() - began
                left = spent * (schedule.total - schedule.done) / (schedule.done - before)
                if spent > _TRIAL_SECONDS and left > _WORTH_SECONDS:
                    break
            else:
                return
    if min(workers, most) > 1:
        try:
            yield from pools.in_processes(design, tasks, int(min(workers, most)))
        except ShippingError as error:
            if chosen:
                raise
            said = f"The study runs in this process alone, which is slower. {error}"
            warnings.warn(said, ClseBayesWarning, stacklevel=3)
    yield from pools.here(design, schedule.tasks())


@contextmanager
def _within_memory() -> Iterator[None]:
    try:
        yield
    except MemoryError as error:
        raise LimitError(
            f"There is not enough memory for the study. {pools.KEPT} Free some, or use fewer "
            "workers, steps or draws."
        ) from error
