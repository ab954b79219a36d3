"""Recursions in NumPy without a loop over time.

The equations x_k = f_k(x_{k-1}, ..., x_{k-L}) for all k form a triangular system. A Newton step on
the whole path is one elementwise call of f and one banded solve, and it is exact when f is linear
in the past, as in GARCH, ARMAX and bilinear models. The same band carries the derivatives.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from clsebayes.models.evaluation.dual import ONE, Dual, Elementwise, partials_of, plain
from clsebayes.models.evaluation.scope import Key
from clsebayes.models.evaluation.terms import Array
from clsebayes.models.evaluation.trace import Step

_NEWTON_STEPS = 30
_TOLERANCE = 1e-13
_OVERFLOW = 1e150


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
            terms = np.flatnonzero(self.run < lag)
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

    def solve(self, step: Step, inputs: Mapping[Key, Any], lags: Sequence[int], fill: Any) -> Any:
        start, kind = plain(fill), self.kind

        def linearised(path: Any) -> Dual:
            past = {lag: kind(self.lagged(path, lag, start), {lag: ONE}) for lag in lags}
            return step(inputs, past)

        path = np.zeros((1, len(self.run))) + start
        result = step(inputs, {lag: kind(path, {lag: ONE}) for lag in lags})
        for _ in range(_NEWTON_STEPS):
            path = path + self._propagate(result, lags, [result.value - path])[0]
            result = linearised(path)
            if settled := _plainly_settled(result.value, path, start):
                break
            unsettled = _unsettled(result.value, path, start)
            if not (unsettled & np.isfinite(result.value).all(axis=1)).any():
                break
        if not settled:
            if unsettled.any():
                path = self._one_by_one(step, inputs, lags, start, len(path))
                result = linearised(path)
            path = np.where(np.isfinite(result.value), path, np.nan)

        sources = {key: each for key, each in result.partials.items() if key not in lags}
        for key, partial in partials_of(fill).items():
            for lag in lags:
                entering = np.where(self.run < lag, result.partials.get(lag, 0.0) * partial, 0.0)
                sources[key] = sources.get(key, 0.0) + entering
        if not sources:
            return path
        solved = self._propagate(result, lags, list(sources.values()))
        return kind(path, dict(zip(sources, solved, strict=True)))

    def _one_by_one(
        self, step: Step, inputs: Mapping[Key, Any], lags: Sequence[int], fill: Any, count: int
    ) -> Array:
        """Run the plain loop, for a path on which Newton's steps left the function's domain."""
        path = np.empty((count, len(self.run)))
        whole = {key: np.broadcast_to(plain(each), path.shape) for key, each in inputs.items()}
        fill = np.broadcast_to(fill, path.shape)
        for term, run in enumerate(self.run):
            given = {key: each[:, term, None] for key, each in whole.items()}
            past = {
                lag: path[:, term - lag, None] if run >= lag else fill[:, term, None]
                for lag in lags
            }
            path[:, term] = np.broadcast_to(plain(step(given, past)), path.shape)[:, term]
        return path

    def _propagate(self, result: Dual, lags: Sequence[int], sources: list[Any]) -> Array:
        """Solve x_k - sum_j (df_k / dx_{k-j}) x_{k-j} = source_k for each source."""
        from scipy.linalg.lapack import dtbtrs

        count, length = len(result.value), len(self.run)
        band = np.zeros((count, length, lags[-1] + 1))
        for lag in lags:
            slope = result.partials.get(lag, 0.0)
            band[:, :-lag, lag] = -(slope[..., lag:] if _varies(slope) else slope)
            if not isinstance(early := self.early(lag), slice):
                band[:, early[lag:] - lag, lag] = 0.0
        right = np.empty((len(sources), count, length))
        for index, source in enumerate(sources):
            right[index] = source

        def substitute(band: Array, right: Array) -> Array:
            flat = band.reshape(-1, band.shape[-1]).T
            solved, _ = dtbtrs(flat, right.reshape(len(right), -1).T, uplo="L", diag="U")
            return solved.T.reshape(right.shape)

        # The replicates are solved as one long series, through which a NaN would spread.
        solved = substitute(band, right)
        if count > 1 and not np.isfinite(solved[:, :-1, -1]).all():
            solved = np.stack([substitute(band[i], right[:, i]) for i in range(count)], axis=1)
        return solved


def _varies(value: Any) -> bool:
    """Say whether `value` has an entry for each term."""
    return getattr(value, "shape", ())[-1:] > (1,)


def _plainly_settled(value: Array, path: Array, fill: Any) -> bool:
    """Pass a stricter and quicker test than `_unsettled`, as a linear recursion does at once."""
    return bool((np.abs(value - path) < _TOLERANCE * (np.abs(path) + np.abs(fill))).all())


def _unsettled(value: Array, path: Array, fill: Any) -> NDArray[np.bool_]:
    """Mark the replicates whose path does not yet satisfy the recursion.

    The terms before the first wrong one are right. So if the recursion overflows or is undefined
    there, no further step can help.
    """
    scale = np.maximum.accumulate(np.abs(path), axis=1) + np.abs(fill)
    right = np.abs(value - path) <= _TOLERANCE * scale
    first = (np.arange(len(path)), right.argmin(axis=1))
    return ~right[first] & (np.abs(value[first]) < _OVERFLOW)
