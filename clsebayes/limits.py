"""Limits on input, set well above real use so that a mistake is refused quickly."""

FORMULA_CHARACTERS = 20_000
FORMULA_NESTING = 100
PARAMETERS = 500
LAG = 10_000
# The lags of a hidden process. Its filter has a state for each pair of them.
FILTER_LAGS = 12
# Times without a row, through which a recursion runs.
ABSENT_STEPS = 1_000_000
# The largest family in a table of offspring probabilities.
OFFSPRING = 50
SIMULATED_VALUES = 200_000_000
SIMULATED_GROUPS = 1_000_000
# Fits times terms, for an updated nuisance or a path of estimates.
REFITTED_TERMS = 200_000_000
# Past 2**53 a float64 no longer holds every whole number.
COUNT = 2**53
FILE_BYTES = 500_000_000
UNPACKED_BYTES = 500_000_000
LINES = 10_000_000
LINE_CHARACTERS = 2_000_000
COLUMNS = 20_000
# Rows times columns, empty cells included: both are held as a full rectangle.
TABLE_CELLS = 100_000_000
SHEET_CELLS = 20_000_000
QPCR_CURVES = 50_000
QPCR_CYCLES = 200
RDML_BYTES = 200_000_000
RDML_TAGS = 10_000_000
STUDY_FILE_BYTES = 1_000_000
STUDY_SCENARIOS = 10_000
STUDY_STEPS = 10_000_000
# Scenarios times methods times parameters times replicates.
STUDY_RESULTS = 50_000_000
STUDY_WORKERS = 256

# The least value of each of the sampler's options.
LEAST_SAMPLING = {"draws": 4, "tune": 10, "chains": 1, "cores": 1}
