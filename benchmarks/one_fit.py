"""Time one fit with the package in a given folder, which may be an earlier release.

Usage: python one_fit.py FOLDER X.npy < pickled parameters
"""

import importlib
import json
import pickle
import re
import sys
import time
import warnings
from pathlib import Path

import numpy as np

if __name__ == "__main__":
    sys.path.insert(0, sys.argv[1])
    package, X = importlib.import_module("nilearn_smfpca"), np.load(sys.argv[2])
    assert Path(package.__file__).parents[1].samefile(sys.argv[1])
    if Path(sys.argv[2]).stem == "points":  # rows of subject, x, y, z and value
        own = np.split(X, 1 + np.flatnonzero(np.diff(X[:, 0])))
        X = [package.PointSamples(rows[:, 1:4], rows[:, 4]) for rows in own]
    warnings.simplefilter("ignore")
    model, start = package.SMFPCA(n_jobs=2, **pickle.load(sys.stdin.buffer)), time.perf_counter()
    model.fit(X)
    seconds, status = time.perf_counter() - start, Path("/proc/self/status")
    peak = re.search(r"VmHWM:\s*(\d+)", status.read_text())[1] if status.exists() else "nan"
    print(json.dumps([seconds, float(peak) * 1024 / 1e9, *model.fwhm_]))
