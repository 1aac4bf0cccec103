"""How large a case may be. The largest public ones have 27 MB, 82,000 buses and 126,000 branches."""

FILE_BYTES = 128_000_000
UNPACKED_MAT_BYTES = 256_000_000
TABLE_ROWS = {"bus": 500_000, "gen": 100_000, "branch": 1_000_000, "gencost": 200_000, "dcline": 10_000}
COST_POINTS = 1_000
COST_COEFFICIENTS = 10
NESTING = 24

MATRIX_ROWS = max(TABLE_ROWS.values())
MATRIX_VALUES = 25_000_000
COMPUTED_VALUES = 150_000_000
"""Over a whole file, which bounds both time and memory."""
TOKENS = 1_000_000
"""Outside plain rows of numbers or names."""
PLAIN_ROWS = 3_000_000
MAT_ARRAYS = 1_000_000
LOOP_TOKENS = 150_000
"""Over all the turns of all loops. The variables that a longer loop assigns are unknown."""
PYTHON_BYTES = 16_000_000
"""Python's parser takes about a hundred times a file's size in memory."""
