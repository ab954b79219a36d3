"""The names of `graph.scope`."""

from clsebayes.graph.scope import Key, Moment, Past, Values, present

__all__ = ["Key", "Moment", "Past", "Values", "present"]
