"""Sizes past which input is refused at once, so that a mistake cannot exhaust time or memory.

The values are judgements, meant to lie well above what an analysis needs. None of them changes a result.
"""

# The size of a config, a CSV table or a list of files. Each is read into memory whole, so this stops a data file that
# was named in its place.
CONFIG_BYTES = 32 * 2**20

# How deep a config's lists and mappings may nest. They are walked by recursion, which would otherwise overflow the
# stack on a dict that contains itself.
CONFIG_DEPTH = 32

# The entries of one list or mapping in a config, and the bins of one binned selection. Each is validated on its own,
# which would take long for a file of data that happens to be valid YAML or JSON.
CONFIG_ITEMS = 5_000

# The values that a config's YAML aliases stand for, in all. Aliases of aliases multiply, so a few lines can stand for
# billions of values.
CONFIG_ALIASED_VALUES = 200_000

# The length of one expression, which bounds the time that parsing it takes.
EXPRESSION_CHARACTERS = 20_000

# How deep one expression may nest. With its defines put in, it may be twice as deep. It is compiled by recursion, which
# must stay within Python's limit.
EXPRESSION_DEPTH = 100

# The modes whose efficiencies are counted from the MC. A candidate's mode is held in a byte.
COUNTED_MODES = 80

# The memory for the covariance of a counted efficiency matrix, which is 8 bytes * ((selections + 1) * (modes + 1))^2.
# This allows 80 selections by 80 modes, or 943 by 6.
COVARIANCE_GIGABYTES = 0.35

# The number of toys times the number of measured modes. Every toy's ratios are held at once, so this is 800 MB.
TOY_VALUES = 10**8

# The replicas of one systematic. Each is counted and solved as a variation of its own.
REPLICAS = 2_000

# The cells of the grid in which a correction table is looked up: the product over its axes of the number of distinct
# edges plus one. A cell takes 4 bytes, so this is 64 MB.
TABLE_CELLS = 2**24

# The values of one scan. Each is counted and solved as an analysis of its own.
SCAN_VALUES = 200
