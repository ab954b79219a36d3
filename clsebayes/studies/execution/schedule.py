"""Cutting the replicates that are still missing into tasks."""

from collections.abc import Iterator

import numpy as np

from clsebayes.studies.planning.design import Design
from clsebayes.studies.records import Collection, Task

_TASK_SECONDS = 0.5


class Schedule:
    """Yields tasks on demand. A batched task is a block; others grow to about half a second.

    Results do not depend on these sizes.
    """

    def __init__(self, design: Design, collection: Collection) -> None:
        self.design, self.collection = design, collection
        self.total = sum(each.size for each in collection.missing.values())
        self.done = self.total - sum(int(each.sum()) for each in collection.missing.values())
        self._sizes: dict[int, int] = {}

    def most_tasks(self) -> int:
        """Return a bound on the number of tasks, and so on the workers that could be busy."""
        missing, size = self.collection.missing, self.design.block_size
        count = int(missing[False].sum()) if False in missing else 0
        for scenario, row in enumerate(missing.get(True, ())):
            count += -(-int(row.sum()) // size(scenario))
        return count

    def finished(self, task: Task, seconds: float) -> None:
        """Take note of how long a task took."""
        count = task.stop - task.first
        self.done += count
        if not task.batched:
            fitting = count * _TASK_SECONDS / max(seconds, 1e-9)
            self._sizes[task.scenario] = int(np.clip(fitting, 1, 8 * count))

    def tasks(self) -> Iterator[Task]:
        """Yield tasks for all that the collection lacks."""
        offset = self.collection.numbers.start
        for scenario in range(len(self.design.scenarios)):
            block = self.design.block_size(scenario)
            for batched, missing in self.collection.missing.items():
                edges = np.flatnonzero(np.diff(missing[scenario], prepend=False, append=False))
                for first, end in (edges.reshape(-1, 2) + offset).tolist():
                    while first < end:
                        size = block if batched else self._sizes.get(scenario, 1)
                        stop = min(end, first + size, (first // block + 1) * block)
                        yield Task(scenario, batched, first, stop)
                        first = stop
