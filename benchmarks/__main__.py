"""Run all benchmarks, or those named, and rewrite their tables in doc/results."""

import argparse
import importlib

NAMES = [
    "speed",
    "study",
    "mapper",
    "volumes",
    "scale",
    "bootstrap",
    "accuracy",
    "adaptive",
    "coverage",
    "screening",
    "rank",
    "associations",
    "maps",
    "combinations",
    "reliability",
    "sites",
    "real",
    "rotation",
    "holes",
    "gain",
    "shrinkage",
]

if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(NAMES)}; by default all")
    names = parser.parse_args().names or NAMES
    if unknown := set(names) - set(NAMES):
        parser.error(f"no benchmark named {', '.join(sorted(unknown))}")
    for name in names:
        importlib.import_module(f"benchmarks.{name}").main()
