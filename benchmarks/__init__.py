"""Speed benchmarks and statistical studies. Run them as modules, from the top of the checkout."""

import os

# Ratios are for one core, and parallel runs use processes. This must precede importing NumPy.
for _variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ.setdefault(_variable, "1")
