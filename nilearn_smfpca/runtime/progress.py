"""A progress bar with the time left."""

import sys
from typing import Any

from tqdm import tqdm

_PATIENCE = 3  # seconds


def progress_bar(title: str, total: int, verbose: int) -> Any:
    """Print a bar if asked. Otherwise show one only on a terminal, once the work proves long."""
    layout = title + " {n} of {total} |{bar:20}| {elapsed} gone, {remaining} left"
    if verbose > 0:
        return tqdm(total=total, bar_format=layout, file=sys.stdout, mininterval=1)
    return tqdm(total=total, bar_format=layout, disable=None, delay=_PATIENCE, leave=False)
