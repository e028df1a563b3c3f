"""Print the tables named on the command line, or all of them."""

import importlib
import sys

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

for name in sys.argv[1:] or TABLES:
    if name not in TABLES:
        sys.exit(f"There is no table {name}. Choose from {', '.join(TABLES)}.")
    print(f"\n## {name} on {environment()['device']}", flush=True)
    importlib.import_module(f"benchmarks.{name}").main()
