"""What must be set before the tests import numpy or start a process."""

import gc
import os

# The tests run on every core already, and their matrices are small.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Many tests start a new Python, which would otherwise compile the whole package again.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
# The libraries' objects live to the end, and searching them for cycles so often would slow every test.
gc.set_threshold(100_000)
