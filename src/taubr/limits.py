"""Sizes past which input is refused at once, so that a mistake cannot exhaust time or memory."""

CONFIG_BYTES = 32 * 2**20
CONFIG_DEPTH = 32
CONFIG_ITEMS = 5_000  # in one list or mapping
CONFIG_ALIASED_VALUES = 200_000
EXPRESSION_CHARACTERS = 20_000
EXPRESSION_DEPTH = 100
COUNTED_MODES = 80  # a candidate's mode is held in a byte
COVARIANCE_GIGABYTES = 0.35  # of a counted efficiency matrix: 80 selections by 80 modes, or 943 by 6
TOY_VALUES = 10**8
REPLICAS = 2_000
TABLE_CELLS = 2**24  # the product of the numbers of distinct edges on a correction table's axes
SCAN_VALUES = 200
