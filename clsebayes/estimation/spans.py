"""One problem posed over many spans of its steps, as a batch."""

from collections.abc import Iterator

import numpy as np

from clsebayes.estimation.problem import Problem, in_parts
from clsebayes.estimation.solver.descent import Rows


def clock(problem: Problem) -> Rows:
    """Number each term by its step in its path, from 1 at the first step that counts."""
    step = problem.terms.observations.step[problem.terms.rows]
    counted = step if problem.active is None else step[problem.active.any(axis=(0, 2))]
    return step - (counted if len(counted) else step).min() + 1


def span_problems(
    problem: Problem, count: int, after: Rows, until: Rows
) -> Iterator[tuple[Rows, Rows, Problem]]:
    """Pose each of `count` replicates on the steps in each span (after, until], part by part.

    Yields the replicate and the span of each problem of a part, and the problems.
    """
    steps, entries = clock(problem), problem.response[0].size * len(problem.free)
    for pairs in in_parts(np.arange(count * len(until)), entries):
        replicates, spans = np.divmod(pairs, len(until))
        inside = (steps > after[spans, None]) & (steps <= until[spans, None])
        yield replicates, spans, problem.take(replicates).restrict(inside[:, :, None])
