"""The values that a user gives for the rows of a forecast, each matched with its group and time."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from clsebayes.data.series.categories import Factor, check_new
from clsebayes.data.series.containers import Table, is_xarray
from clsebayes.data.series.covariates import in_days
from clsebayes.data.series.observations import TIME, Observations
from clsebayes.data.spelling.names import find_column
from clsebayes.data.spelling.numerals import as_numbers
from clsebayes.data.spelling.source import RowNames, show
from clsebayes.data.time.calendars import annual_rows, in_zone
from clsebayes.data.time.index import Rows, TimeIndex
from clsebayes.data.time.names import holds_dates
from clsebayes.data.time.spacing import TOLERANCE, Spacing
from clsebayes.data.time.steps import spelt
from clsebayes.errors import DataError, OptionError, suggestion

_Values = NDArray[np.float64]


@dataclass(frozen=True, eq=False)
class Upcoming:
    """The `steps` rows that follow the row `last` of each path of the `past`.

    The user may give the model's `covariates` and `factors`, and the factors of random effects,
    whose labels may be new. With `in_steps` the rows must be the very next steps; without, the user
    may choose other times. `groups` are the labels of the paths to come.
    """

    past: Observations
    last: Rows
    steps: int
    covariates: Sequence[str]
    factors: Sequence[Factor]
    random: Sequence[Factor]
    in_steps: bool
    groups: pd.Index | None

    def read(self, given: object) -> tuple[TimeIndex, dict[str, _Values]]:
        """Return the index of the rows, path by path, and the columns that are `given` for them."""
        own, time, settled = self.past.time, self._index(), False
        columns: dict[str, _Values] = {}
        for table, laid_out in self._tables(self._by_own_time(given)):
            values, times = self._columns(table), self._times(table)
            paths = time.path if laid_out else self._paths(table)
            rows = None
            if times is not None and own.spacing is not None:
                if not settled and own.spacing.week:
                    time = self._index(spacing=own.spacing.trading_on(times))
                rows = _matched(time, paths, times)
            matched = rows is not None and bool((rows >= 0).all())
            if rows is not None and not matched and (self.in_steps or settled):
                raise self._lacking(time, int(rows.argmin()))
            if rows is None or not matched:
                rows = self._in_turn(table, paths, time, rows)
            read = own.calendar and any(self.past.sources[x] in own.calendar.names for x in values)
            if times is not None and not settled and (read or not matched):
                time = self._index(times[rows])
            settled |= times is not None
            columns |= {name: column[rows] for name, column in values.items()}
        return time, columns

    def _by_own_time(self, given: object) -> object:
        """Return `given` with the time of differential equations under the data's name for it."""
        name = self.past.sources.get(TIME, TIME)
        if isinstance(given, pd.DataFrame) and name not in given:
            return given.rename(columns={TIME: name})
        if isinstance(given, Mapping) and name not in given:
            return {name if key == TIME else key: values for key, values in given.items()}
        return given

    def _index(self, times: pd.Index | None = None, spacing: Spacing | None = None) -> TimeIndex:
        own = replace(self.past.time, spacing=spacing or self.past.time.spacing)
        ahead = np.tile(np.arange(1, self.steps + 1), len(self.last))
        index = own.shifted(self.last.repeat(self.steps), ahead, times)
        return replace(index, path=np.arange(len(ahead)) // self.steps, path_labels=self.groups)

    def named_groups(self, given: object) -> pd.Index | None:
        """Return the groups that `given` asks for. Those of a table go in the data's order."""
        if self.groups is None or not isinstance(given, Mapping | pd.DataFrame):
            return None
        frame = given
        if isinstance(given, Mapping):
            named = {name: np.ravel(given[name]) for name in self._group_columns if name in given}
            frame = pd.DataFrame(
                dict(zip(named, np.broadcast_arrays(*named.values()), strict=True))
            )
        labels, paths = self._labels(table := Table(frame)), self._paths(table)
        if labels is None or paths is None or not len(labels):
            return None
        check_new(self.groups.name, self.groups, labels[paths < 0])
        chosen = np.where(paths < 0, labels.to_numpy(object), self.groups.to_numpy(object)[paths])
        if frame is given:
            chosen = chosen[np.argsort(paths % (len(self.groups) + 1), kind="stable")]
        return pd.Index(pd.unique(chosen).tolist(), name=self.groups.name)

    @property
    def _group_columns(self) -> list[str]:
        name = "" if self.groups is None else str(self.groups.name)
        return [name, *name.split(", ")] * bool(name)

    def _labels(self, table: Table) -> pd.Index | None:
        names = self._group_columns
        places = self._places(names[:1], table) or self._places(names[1:], table)
        return table.together(places) if places else None

    def _tables(self, given: object) -> list[tuple[Table, bool]]:
        """Return what is given as tables, and whether each is laid out as the forecast's rows."""
        if given is None or isinstance(given, pd.DataFrame):
            return [] if given is None else [(self._table(given), False)]
        if not isinstance(given, Mapping):
            raise OptionError("Give the future covariates by name, as in covariates={'x': values}.")
        calendar, paths = self.past.time.calendar, len(self.last)
        known = [*self.covariates, *(self.past.sources[name] for name in self.covariates)]
        known += [name for factor in (*self.factors, *self.random) for name in factor.columns]
        known += [str(name) for name in calendar.names] if calendar else []
        plain, labelled = {}, []
        for name, values in given.items():
            if name in self._group_columns:
                if name not in known:
                    continue
                values = np.reshape(values, (-1, 1))
            elif name not in known:
                nearest = suggestion(name, known)
                raise OptionError(f"The model reads no covariate {name!r}. {nearest}")
            if is_xarray(values, "DataArray") and len(values.indexes) == values.ndim > 0:
                values = values.to_series()
            if isinstance(values, pd.Series):
                table = self._table(values.to_frame(name))
                if self._clock(table, first=1) or values.index.nlevels > 1:
                    labelled.append((table, False))
                    continue
                values = table.column(0)
            try:
                column = pd.Series(values if np.ndim(values) == 1 else np.ravel(values))
                entries = np.arange(len(column)).reshape(np.shape(values))
                rows = np.broadcast_to(entries, (paths, self.steps)).ravel()
            except ValueError:
                needed = f"The covariate {name!r} needs one number, or one"
                raise self._wrong_length(needed) from None
            plain[name] = column.take(rows).reset_index(drop=True).infer_objects()
        return [(Table(pd.DataFrame(plain)), True)] * bool(plain) + labelled

    def _table(self, frame: pd.DataFrame) -> Table:
        """Return the rows that stand for one step, sorted by dates that the data lack."""
        table = Table(frame)
        if clock := self._clock(table):
            return Table(frame[~annual_rows(clock)])
        dated = isinstance(frame.index, pd.DatetimeIndex | pd.PeriodIndex)
        return Table(frame.sort_index(kind="stable")) if dated else table

    def _columns(self, table: Table) -> dict[str, _Values]:
        """Return the covariates in a table by the model's names. It may hold other columns too."""
        columns, describe = {}, RowNames(table.frame)
        for name in self.covariates:
            source, origin = self.past.sources[name], self.past.origins.get(name)
            if not (places := self._places([source], table) or self._places([name], table)):
                continue
            values = table.column(places[0])
            days = in_days(values, source, describe, table.dayfirst, origin)
            if days and origin is None and days.origin is not None:
                raise OptionError(
                    f"The fit read {source!r} as numbers, so give numbers and not dates."
                )
            values = days.values if days else values
            columns[name] = as_numbers(values, source, describe, table.decimal)
        for factor in (*self.random, *self.factors):
            if places := self._places(factor.columns, table):
                strict = describe if factor in self.factors else None
                columns[factor.covariate] = factor.positions(table.together(places), strict)
        return columns

    def _clock(self, table: Table, first: int = 0) -> list[pd.Index]:
        """Return the index, or columns from the `first` on, that tell times like the data's."""
        own, index = self.past.time, table.frame.index
        if own.times is None:
            return []
        names = own.calendar.names if own.calendar else own.stamps.names[-1:]
        if (places := self._places(names, table)) and min(places) >= first:
            return [table.labels(at) for at in places]
        if own.calendar is None:
            # Rows that go on counting from the data's own.
            wanted = self._index().times
            counted = wanted is not None and index.nlevels == 1 and wanted.isin(index).all()
            return [index] if counted and own.groups is None else []
        yearly = own.times.dtype.kind in "iu" and 1500 < own.times.min() < own.times.max() < 2200
        if own.times.dtype.kind == "M" or yearly:
            # A column of dates that the model reads is a covariate, whatever else it may be.
            read = self.past.sources.values()
            spare = [at for at in range(first, len(table.names)) if table.names[at] not in read]
            for labels in (index.get_level_values(-1), *map(table.labels, spare)):
                if holds_dates(labels):
                    return [labels]
        if index.nlevels > 1 or index.dtype.kind not in "iufm" or index.empty:
            return []
        wanted = self._index().stamps.get_level_values(-1)
        alike = len(names) == 1 and wanted.isin(index).all()
        # A frame's count of its rows may hold the next times by chance, but not those alone.
        alike = alike and (names[0] is None or index.isin(wanted).all() or index.dtype.kind == "m")
        years = yearly and index.dtype.kind == "i" and 1500 < index.min() <= index.max() < 2200
        return [index] if alike or years else []

    def _times(self, table: Table) -> pd.Index | None:
        """Return the time of each row of a table, if it tells any."""
        own, clock = self.past.time, self._clock(table)
        if not clock or own.calendar is None or own.times is None or table.frame.empty:
            return clock[0] if clock else None
        if any(column.hasnans for column in clock):
            raise DataError("A time of the future covariates is missing. Give every row its time.")
        if len(clock) == 1 and clock[0].dtype.kind in "iuf":
            # The model reads dates and durations as days, and so they may be given.
            sources, origins = self.past.sources, self.past.origins
            if own.times.dtype.kind == "m":
                return pd.to_timedelta(clock[0], "D").round("us")
            for origin in (origins[name] for name in origins if sources[name] == clock[0].name):
                days = pd.to_timedelta(clock[0], "D").round("s")
                return in_zone(origin.tz_localize(None) + days, origin.tz)
        return own.calendar.read(clock)

    def _paths(self, table: Table) -> Rows | None:
        """Return the path of each row of a table (-1 if the data lack it), if it names groups."""
        own, labels = self.groups, self._labels(table)
        if own is None or labels is None:
            return None
        if labels.dtype.kind in "if" and own.dtype.kind == "O":
            # The number 0.5 stands for a group that a file wrote as 0.50.
            own = pd.Index(pd.to_numeric(np.asarray(own), errors="coerce"))
        paths = {show(label): path for path, label in enumerate(own)}
        return np.array([paths.get(show(label), -1) for label in labels], dtype=np.int64)

    def _in_turn(
        self, table: Table, paths: Rows | None, time: TimeIndex, tried: Rows | None
    ) -> Rows:
        """Return the row for each step, where a table lists each path's steps one by one."""
        count = len(table.frame)
        if paths is None and count in (1, self.steps) and (count == self.steps or tried is None):
            return np.resize(np.arange(count), len(time.step))
        if paths is not None:
            counts = np.bincount(paths[paths >= 0], minlength=len(self.last))
            if (counts == self.steps).all():
                return np.argsort(paths, kind="stable")[np.count_nonzero(paths < 0) :]
            if not counts.all():
                raise self._lacking(time, self.steps * int(counts.argmin()))
            if not self.in_steps:
                raise OptionError(
                    f"One group has {counts.max():,} rows, and steps is {self.steps:,}. "
                    "Give every group one number of rows, and that number as steps."
                )
        if tried is not None:
            raise self._lacking(time, int(tried.argmin()))
        raise self._wrong_length("A table of future covariates needs a row")

    def _places(self, names: Sequence[Hashable], table: Table) -> list[int]:
        """Return the position of each of `names` in a table, or nothing unless it has them all."""
        # The temperature T is no other spelling of the time t.
        taken = set(self.past.sources.values()) - set(names)
        free = ["" if name in taken else name for name in table.names]
        places = [None if name is None else find_column(name, free) for name in names]
        return [] if None in places else [at for at in places if at is not None]

    def _lacking(self, time: TimeIndex, row: int) -> OptionError:
        return OptionError(
            f"The future covariates need exactly one row for {spelt(time.labels[row])}, which is "
            f"step {row % self.steps + 1} of the forecast. Correct their labels, or give plain "
            "lists to have them taken in order."
        )

    def _wrong_length(self, start: str) -> OptionError:
        grouped = ", or an array on (group, step)" if len(self.last) > 1 else ""
        return OptionError(f"{start} for each future step ({self.steps:,}){grouped}.")


def _matched(time: TimeIndex, paths: Rows | None, times: pd.Index) -> Rows:
    """Return for each row of `time` the one of `times` in its path that it is, or else -1."""
    assert time.spacing is not None
    assert time.times is not None
    wanted, given = time.spacing.position(time.times), time.spacing.position(times)
    if paths is not None:
        # Paths are set further apart than their times reach.
        apart = np.ptp(np.append(wanted, given)) + 2
        wanted, given = wanted + apart * time.path, given + apart * paths
    order = np.argsort(given, kind="stable")
    first = np.searchsorted(given[order], wanted - TOLERANCE)
    single = np.searchsorted(given[order], wanted + TOLERANCE, side="right") == first + 1
    return np.where(single, np.append(order, -1)[first], -1)
