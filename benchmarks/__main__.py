"""Print the tables named on the command line, or all of them."""

import importlib
import sys
import time

from jaxdyn.app.run import environment

TABLES = (
    "speed",
    "smooth",
    "lindblad",
    "derivatives",
    "large",
    "sectors",
    "symmetries",
    "scripts",
    "leading",
    "chains",
    "long_range",
    "scale",
    "precision",
    "operators",
    "probe",
)

names = sys.argv[1:] or TABLES
if unknown := [name for name in names if name not in TABLES]:
    sys.exit(f"There is no table {unknown[0]}. Choose from {', '.join(TABLES)}.")
for name in names:
    print(f"\n## {name} on {environment()['device']}", flush=True)
    began = time.perf_counter()
    importlib.import_module(f"benchmarks.{name}").main()
    print(f"This table took {(time.perf_counter() - began) / 60:.1f} minutes.", flush=True)
