"""Cutting the replicates that are still missing into tasks, and keeping their results."""

from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from clsebayes.studies.planning.design import Design
from clsebayes.studies.records import Collection, Records, Task, spans
from clsebayes.studies.storage import store

_TASK_SECONDS = 0.5


class Schedule:
    """Yields tasks on demand. A batched task is a block; others grow to about half a second.

    Results do not depend on these sizes. `show` takes the replicates that are done, and the total.
    """

    def __init__(
        self, design: Design, results: Collection, folder: Path | None, show: Callable[..., None]
    ) -> None:
        self.design, self.results, self.folder, self.show = design, results, folder, show
        self.total = sum(marks.size for marks in results.missing.values())
        self.left = sum(int(marks.sum()) for marks in results.missing.values())
        self._sizes: dict[int, int] = {}
        show(self.total - self.left, self.total)

    def keep(self, task: Task, records: Records, seconds: float) -> None:
        """Save what a task gave, and take note of how long it took."""
        if self.folder is not None:
            store.write_part(self.folder, task, records)
        self.results.add(task, records)
        count = task.stop - task.first
        self.left -= count
        self.show(self.total - self.left, self.total)
        if not task.batched:
            fitting = count * _TASK_SECONDS / max(seconds, 1e-9)
            self._sizes[task.scenario] = int(np.clip(fitting, 1, 8 * count))

    def tasks(self) -> Iterator[Task]:
        """Yield tasks for all that the results lack."""
        for scenario in range(len(self.design.scenarios)):
            block = self.design.block_size(scenario)
            for batched, missing in self.results.missing.items():
                for first, end in spans(missing[scenario], self.results.numbers.start):
                    while first < end:
                        size = block if batched else self._sizes.get(scenario, 1)
                        stop = min(end, first + size, (first // block + 1) * block)
                        yield Task(scenario, batched, first, stop)
                        first = stop
