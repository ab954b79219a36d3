"""Recursions in NumPy without a loop over time.

The equations x_k = f_k(x_{k-1}, ..., x_{k-L}) for all k form a triangular system. Where f is linear
in the past, as in GARCH, ARMAX and bilinear models, that is one elementwise call of f and one
banded solve. Otherwise so is each Newton step on the whole path. The same band gives derivatives.
Series that read each other's past are interleaved, step by step, in one wider band.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg.lapack import dtbtrs

from clsebayes.models.evaluation.affine import Affine, as_affine, value_at
from clsebayes.models.evaluation.dual import ONE, Dual, Elementwise, partials_of, plain
from clsebayes.models.evaluation.scope import Key
from clsebayes.models.evaluation.terms import Array
from clsebayes.models.evaluation.trace import Step

_NEWTON_STEPS = 30
_TOLERANCE, _LAST_MOVE = 1e-13, 1e-6
_OVERFLOW, _TINY = 1e150, 1e-280


class ArrayHistory:
    """Lags and recursions on arrays of shape (replicate, term), with or without derivatives.

    `kind` is the class of the values that have derivatives, which a recursion's past takes too.
    """

    def __init__(self, run: NDArray[np.int64], kind: type[Dual] = Dual) -> None:
        self.run = run
        self.kind = kind
        self._early: dict[int, Any] = {}

    def early(self, lag: int) -> Any:
        """Return the index of the terms that have no term `lag` steps before them in their run."""
        if lag not in self._early:
            (terms,) = (self.run < lag).nonzero()
            self._early[lag] = slice(lag) if not len(terms) or terms[-1] < lag else terms
        return self._early[lag]

    def lagged(self, value: Any, lag: int, fill: Any) -> Any:
        if isinstance(value, Dual) or isinstance(fill, Dual):
            own, given = partials_of(value), partials_of(fill)
            return self.kind(
                self.lagged(plain(value), lag, plain(fill)),
                {
                    key: self.lagged(own.get(key, 0.0), lag, given.get(key, 0.0))
                    for key in {**own, **given}
                },
            )
        if isinstance(fill, Elementwise):
            return fill.choose(self.run >= lag, self.lagged(value, lag, 0.0), fill)
        moved = np.empty(np.broadcast(value, fill, self.run[None]).shape)
        moved[:, lag:] = value[..., :-lag] if _varies(value) else value
        moved[:, self.early(lag)] = fill[..., self.early(lag)] if _varies(fill) else fill
        return moved

    def take(self, value: Any, terms: NDArray[np.int64]) -> Any:
        if isinstance(value, Dual):
            partials = {key: self.take(each, terms) for key, each in value.partials.items()}
            return self.kind(self.take(value.value, terms), partials)
        return value[..., terms] if _varies(value) else value

    def along(self, run: NDArray[np.int64]) -> "ArrayHistory":
        return ArrayHistory(run, self.kind)

    def solve(
        self, step: Step, inputs: Mapping[Any, Any], lags: Sequence[Key], fills: Mapping[str, Any]
    ) -> Mapping[str, Any]:
        starts = {name: plain(each) for name, each in fills.items()}
        try:
            results = step(inputs, {key: Affine(None, {key: 1.0}) for key in lags})
        except TypeError:
            path, slopes, band = self._by_newton(step, inputs, lags, starts)
        else:
            path, slopes, band = self._directly([results[name] for name in fills], lags, starts)
        partials = self._derivatives(band, slopes, lags, fills)
        return {
            name: self.kind(path[index], {key: each[index] for key, each in partials.items()})
            if partials
            else path[index]
            for index, name in enumerate(fills)
        }

    def _directly(
        self, results: Sequence[Any], lags: Sequence[Key], starts: Mapping[str, Any]
    ) -> tuple[Array, list[Any], Array]:
        """Return the path of a linear recursion, its steps' partials there, and their `_band`."""
        names, forms = list(starts), [as_affine(plain(each)) for each in results]
        past = {(name, lag): self.lagged(0.0, lag, starts[name]) for name, lag in lags}
        sources = self._stacked([value_at(each, past) for each in forms], None)
        band = self._band(names, [each.slopes for each in forms], lags, sources)
        path = _propagate(band, sources[None])[0]
        past = {(x, lag): self.lagged(path[names.index(x)], lag, starts[x]) for x, lag in lags}
        slopes = [
            {**{key: value_at(x, past) for key, x in partials_of(result).items()}, **form.slopes}
            for result, form in zip(results, forms, strict=True)
        ]
        return path, slopes, band

    def _by_newton(
        self, step: Step, inputs: Mapping[Any, Any], lags: Sequence[Key], starts: Mapping[str, Any]
    ) -> tuple[Array, list[Any], Array]:
        """Return the same for any recursion."""
        names, kind = list(starts), self.kind
        bare = {key: plain(each) for key, each in inputs.items()}

        def linearised(given: Mapping[Any, Any], path: Array | None) -> tuple[Array, list[Any]]:
            """Take every step from `path`, or without one from the pre-sample values."""
            past = {}
            for name, lag in lags:
                earlier = start = starts[name]
                if path is not None or _varies(start):
                    source = start if path is None else path[names.index(name)]
                    earlier = self.lagged(source, lag, start)
                past[name, lag] = kind(earlier, {(name, lag): ONE})
            results = step(given, past)
            values = [plain(results[name]) for name in names]
            return self._stacked(values, path), [partials_of(results[name]) for name in names]

        value, slopes = linearised(bare, None)
        path = self._stacked(list(starts.values()), value)
        floor = np.abs(path) + _TINY
        for attempt in range(_NEWTON_STEPS):
            move = _propagate(self._band(names, slopes, lags, path), (value - path)[None])[0]
            path = path + move
            # A recursion may be solved by the first step, and otherwise by one that is tiny.
            # The call that confirms it then also gives the derivatives.
            last = not attempt or bool((np.abs(move) < _LAST_MOVE * (np.abs(path) + floor)).all())
            value, slopes = linearised(inputs if last else bare, path)
            if settled := _plainly_settled(value, path, floor):
                break
            unsettled = _unsettled(value, path, floor)
            if not (unsettled & np.isfinite(value).all(axis=(0, 2))).any():
                break
        if looped := not settled and unsettled.any():
            path[:, unsettled] = self._one_by_one(step, bare, lags, starts, unsettled)
        if looped or (not last and any(map(partials_of, inputs.values()))):
            value, slopes = linearised(inputs, path)
        if not settled:
            path = np.where(np.isfinite(value), path, np.nan)
        return path, slopes, self._band(names, slopes, lags, path)

    def _stacked(self, series: Sequence[Any], like: Array | None) -> Array:
        """Return values on (series, replicate, term), with no fewer replicates than `like` has."""
        count = 1 if like is None else like.shape[1]
        for each in series:
            if getattr(each, "ndim", 0) > 1 and len(each) > count:
                count = len(each)
        stacked = np.empty((len(series), count, len(self.run)))
        for index, each in enumerate(series):
            stacked[index] = each
        return stacked

    def _derivatives(
        self,
        band: Array,
        slopes: Sequence[Mapping[Any, Any]],
        lags: Sequence[Key],
        fills: Mapping[str, Any],
    ) -> dict[Any, Array]:
        """Return the derivatives of a solved path by variable, from those of its single steps."""
        terms: dict[Any, list[tuple[int, Any]]] = {}
        for index, partials in enumerate(slopes):
            for key, slope in partials.items():
                if key not in lags:
                    terms.setdefault(key, []).append((index, slope))
                    continue
                for variable, partial in partials_of(fills[key[0]]).items():
                    early = np.where(self.run < key[1], slope * partial, 0.0)
                    terms.setdefault(variable, []).append((index, early))
        if not terms:
            return {}
        sources = np.zeros((len(terms), len(slopes), *band.shape[:2]))
        for place, listed in enumerate(terms.values()):
            for index, term in listed:
                source = sources[place, index]
                source += term
        solved = _propagate(band, sources)
        return {variable: solved[place] for place, variable in enumerate(terms)}

    def _one_by_one(
        self,
        step: Step,
        inputs: Mapping[Any, Any],
        lags: Sequence[Key],
        fills: Mapping[str, Any],
        chosen: NDArray[np.bool_],
    ) -> Array:
        """Run the plain loop, for the `chosen` replicates, on which Newton's steps got lost."""

        def by_term(value: Any) -> Array:
            return np.broadcast_to(value, (len(chosen), len(self.run)))[chosen].T

        inputs = {key: by_term(each) for key, each in inputs.items()}
        fills = {name: by_term(each) for name, each in fills.items()}
        paths = {name: np.empty(each.shape) for name, each in fills.items()}
        for term, run in enumerate(self.run):
            past = {
                (name, lag): paths[name][term - lag] if run >= lag else fills[name][term]
                for name, lag in lags
            }
            for name, value in step({k: x[term] for k, x in inputs.items()}, past).items():
                paths[name][term] = value
        return np.stack([each.T for each in paths.values()])

    def _band(
        self,
        names: Sequence[str],
        slopes: Sequence[Mapping[Any, Any]],
        lags: Sequence[Key],
        like: Array,
    ) -> Array:
        """Return the equations x_k - sum_j (df_k / dx_{k-j}) x_{k-j} of a path `like` this."""
        size, count, length = like.shape
        band = np.zeros((count, length, size, size * (max(lag for _, lag in lags) + 1)))
        for name, lag in lags:
            column = names.index(name)
            for row, partials in enumerate(slopes):
                if (slope := partials.get((name, lag))) is not None:
                    diagonal = band[:, :, row, column - row - size * lag - 1]
                    diagonal[:] = -slope
                    diagonal[:, self.early(lag)] = 0.0
        return band


def _propagate(band: Array, sources: Array) -> Array:
    """Solve `band` for each of the `sources`, which are on (source, series, replicate, term)."""
    right = sources.transpose(0, 2, 3, 1)
    # The replicates are solved as one long series, through which a NaN would spread.
    solved = substitute(band, right)
    if not math.isfinite(np.add.reduce(solved[:, :, -1], None)):
        band = band.clip(-1e300, 1e300)  # so that an infinite slope carries nothing from 0
        solved = np.stack([substitute(band[i], right[:, i]) for i in range(len(band))], axis=1)
    return solved.transpose(0, 3, 1, 2)


def substitute(band: Array, sources: Array) -> Array:
    """Solve a lower triangular system with a unit diagonal, for each of the `sources`.

    The last axis of `band` holds the end of an equation, up to its diagonal. LAPACK is a third
    faster on that layout, as a transposed upper triangle.
    """
    flat = band.reshape(-1, band.shape[-1]).T
    solved, _ = dtbtrs(flat, sources.reshape(len(sources), -1).T, "U", "T", "U")
    return solved.T.reshape(sources.shape)


def _varies(value: Any) -> bool:
    """Say whether `value` has an entry for each term."""
    return getattr(value, "shape", ())[-1:] > (1,)


def _plainly_settled(value: Array, path: Array, floor: Array) -> bool:
    """Pass a stricter and quicker test than `_unsettled`, as a linear recursion does at once."""
    return bool((np.abs(value - path) < _TOLERANCE * (np.abs(path) + floor)).all())


def _unsettled(value: Array, path: Array, floor: Array) -> NDArray[np.bool_]:
    """Mark the replicates whose paths, on (series, replicate, term), are not yet the recursion's.

    The terms before the first wrong one are right. So if the recursion overflows or is undefined
    there, no further step can help.
    """
    scale = np.maximum.accumulate(np.abs(path), axis=2) + floor
    right = ((np.abs(value - path) <= _TOLERANCE * scale) & (scale < np.inf)).all(axis=0)
    replicates, first = np.arange(len(right)), right.argmin(axis=1)
    return ~right[replicates, first] & (np.abs(value[:, replicates, first]) < _OVERFLOW).all(axis=0)
