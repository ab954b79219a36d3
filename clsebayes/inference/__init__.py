"""How sure an estimate is: one file a kind of interval, and tests and derived quantities."""
