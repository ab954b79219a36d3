"""One problem solved over many spans of its steps, as a batch."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from clsebayes.estimation.estimate import BATCH_VALUES, Estimates, estimate
from clsebayes.estimation.problem import Problem
from clsebayes.estimation.solver import Rows
from clsebayes.models.terms import take


def clock(problem: Problem) -> Rows:
    """Number each term by its step in its path, from 1 at the first step that counts."""
    step = problem.terms.observations.step[problem.terms.rows]
    counted = step if problem.active is None else step[problem.active.any(axis=(0, 2))]
    return step - (counted if len(counted) else step).min() + 1


def solve_spans(
    problem: Problem, count: int, after: Rows, until: Rows, start: Mapping[str, Any]
) -> Iterator[tuple[Rows, Rows, Estimates]]:
    """Solve each of `count` replicates on the steps in each span (after, until], part by part.

    Yields the replicate and the span of each solution of a part, and the solutions.
    """
    for replicates, spans, part in span_problems(problem, count, after, until):
        own = {
            name: take(np.asarray(each), replicates) if np.ndim(each) else each
            for name, each in start.items()
        }
        yield replicates, spans, estimate(part, own)


def span_problems(
    problem: Problem, count: int, after: Rows, until: Rows
) -> Iterator[tuple[Rows, Rows, Problem]]:
    """Yield the problems that `solve_spans` solves, in parts that fit the cache."""
    steps, total = clock(problem), count * len(until)
    size = max(1, BATCH_VALUES // (problem.response[0].size * len(problem.free)))
    for pairs in np.array_split(np.arange(total), -(-total // size)):
        replicates, spans = np.divmod(pairs, len(until))
        inside = (steps > after[spans, None]) & (steps <= until[spans, None])
        yield replicates, spans, problem.take(replicates).restrict(inside[:, :, None])
