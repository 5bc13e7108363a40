"""Benchmarks and other maintainers' scripts.

Run them from the checkout, as `python -m tools.NAME`.
"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"  # before numpy loads: timings are for one core
