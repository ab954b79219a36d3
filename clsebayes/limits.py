"""Limits on input, set well above real use so that a mistake is refused quickly."""

FORMULA_CHARACTERS = 20_000
FORMULA_NESTING = 100
PARAMETERS = 500
LAG = 10_000
SIMULATED_VALUES = 200_000_000
# Past 2**53 a float64 no longer holds every whole number.
COUNT = 2**53
