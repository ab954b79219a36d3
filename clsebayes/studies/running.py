"""`run_study`: from the user's arguments to a finished `Study`."""

from contextlib import ExitStack
from dataclasses import replace
from typing import Any

from clsebayes import limits
from clsebayes.errors import LimitError, OptionError, check_choice, check_prob, warn
from clsebayes.reporting.output import PathName
from clsebayes.reporting.progress import progress_bar
from clsebayes.seeds import whole_seed
from clsebayes.studies.display.tables import alerts
from clsebayes.studies.execution import paths, pools, work
from clsebayes.studies.execution.schedule import Schedule
from clsebayes.studies.planning.arguments import as_model, as_null, as_whole
from clsebayes.studies.planning.arms import as_arms
from clsebayes.studies.planning.design import Design
from clsebayes.studies.planning.scenarios import expand
from clsebayes.studies.records import Collection
from clsebayes.studies.result import Study, as_study, one_replicate
from clsebayes.studies.storage import resuming, store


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
    null: Any = None,
    given_survival: bool = False,
    seed: int | None = None,
    replay: int | None = None,
    out: PathName | None = None,
    workers: int | None = None,
    scheduler: Any = None,
    progress: bool = True,
) -> Study:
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
    null
        By parameter, a value to test. The measure "rejection" is the share of intervals that leave
        it out: the size where it is true, and else the power.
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
    numbers = range(as_whole("replicates", replicates)) if replay is None else one_replicate(replay)
    check_prob(prob)
    check_choice("value of given_survival", given_survival, (True, False))
    if workers is not None:
        workers = as_whole("workers", workers, most=limits.STUDY_WORKERS)
        if scheduler is not None:
            raise OptionError("Give workers or a scheduler, not both: a cluster has its own.")
    elif numbers.stop - numbers.start == 1:
        workers = 1
    shared = {"truth": truth, "n": n, "initial": initial, "covariates": covariates, "law": law}
    shared |= {"generator": model if generator is None else generator, "targets": targets}
    grid = expand(shared | {"groups": groups, "by": by}, scenarios)
    arms = as_arms(model, methods, options, by, float(prob), grid)
    first_seed = whole_seed(None) if seed is None else as_whole("seed", seed, least=0)
    design = Design(grid, arms, first_seed, float(prob), bool(given_survival))
    size = len(grid) * len(arms) * len(design.parameters) * (numbers.stop - numbers.start)
    as_whole("Scenarios x methods x parameters x replicates", size, most=limits.STUDY_RESULTS)
    design.check()
    tested = as_null(null, list(design.parameters))
    with work.isolated():
        paths.try_out(design)

    with ExitStack() as stack:
        folder = None
        if out is not None and replay is None:
            folder = stack.enter_context(store.locked(out))
        stored = None if out is None else store.stored_header(out)
        if seed is None and stored and stored.layout.seed is not None:
            design = replace(design, seed=stored.layout.seed)
        elif seed is None and replay is not None:
            raise OptionError("To replay a replicate, give the study's seed or its folder.")
        try:
            if out is not None and stored:
                outdated = resuming.check_design(out, stored, design)
                if outdated and folder is not None:
                    store.supersede(folder, outdated)
            client = None if scheduler is None else stack.enter_context(pools.connected(scheduler))
            layout = replace(
                design.layout, null=tested if null is not None or not stored else stored.layout.null
            )
            results = Collection(layout, numbers)
            if folder is not None:
                store.write_header(folder, design, layout, len(numbers), stored)
                for damaged in store.read_parts(folder, results):
                    damaged.unlink()
            show = stack.enter_context(progress_bar("Study", shown=progress))
            schedule = Schedule(design, results, folder, show)
            if client is None:
                pools.locally(schedule, workers)
            else:
                pools.on_cluster(schedule, client)
        except MemoryError as error:
            raise LimitError(f"There is not enough memory for the study. {pools.KEPT}") from error
    study = as_study(results, design)
    for sentence in alerts(study.replicates):
        warn(sentence)
    return study
