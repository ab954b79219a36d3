"""Pickles of objects that hold lambdas, such as a model and all that is fitted with it."""

import pickle
from contextvars import ContextVar
from typing import Any, SupportsIndex

_INSIDE = ContextVar("inside", default=False)


class Picklable:
    """Hands itself to cloudpickle, which writes a function that `pickle` could only name."""

    def __reduce_ex__(self, protocol: SupportsIndex) -> str | tuple[Any, ...]:
        import cloudpickle

        # One pickle holds the whole, so that what its parts share stays shared.
        if _INSIDE.get():
            return super().__reduce_ex__(protocol)
        token = _INSIDE.set(True)
        try:
            return pickle.loads, (cloudpickle.dumps(self),)
        finally:
            _INSIDE.reset(token)
