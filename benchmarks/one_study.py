"""Run the command of the package in a given folder, and time its steps by what it prints.

Usage: python one_study.py FOLDER ARGUMENTS...
"""

import contextlib
import importlib
import io
import json
import re
import sys
import time
from pathlib import Path

MARKS = {"read": "Reading", "fitted": "[bootstrap]", "resampled": "Drawing"}


class Stopwatch(io.StringIO):
    """Notes when each mark is first printed."""

    def __init__(self) -> None:
        super().__init__()
        self.times: dict[str, float] = {}

    def write(self, text: str) -> int:
        """Look for the marks."""
        for name, mark in MARKS.items():
            if mark in text:
                self.times.setdefault(name, time.perf_counter())
        return len(text)


if __name__ == "__main__":
    sys.path.insert(0, sys.argv[1])
    start, watch = time.perf_counter(), Stopwatch()
    cli = importlib.import_module("nilearn_smfpca.cli")
    assert Path(cli.__file__).parents[2].samefile(sys.argv[1])
    with contextlib.redirect_stdout(watch):
        assert cli.main(sys.argv[2:]) == 0
    end, status = time.perf_counter(), Path("/proc/self/status")
    peak = re.search(r"VmHWM:\s*(\d+)", status.read_text())[1] if status.exists() else "nan"
    read, fitted, resampled = map(watch.times.get, MARKS)
    figures = {
        "All (s)": end - start,
        "Reading and fit": fitted - read,
        "Bootstrap and tests": resampled - fitted,
        "Figures and report": end - resampled,
        "Peak (GB)": float(peak) * 1024 / 1e9,
    }
    print(json.dumps(figures))
