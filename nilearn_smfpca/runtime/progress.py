"""A progress bar with the time left."""

import sys
from collections.abc import Iterator, Sequence
from typing import Any, TypeVar

from tqdm import tqdm

from nilearn_smfpca._checks import in_python

T = TypeVar("T")
_PATIENCE = 3  # seconds


def progress_bar(title: str, total: int, verbose: int = 0) -> Any:
    """Print a bar if asked, or else once the work proves long: in the command, or on a terminal."""
    layout = title + " {n} of {total} |{bar:20}| {elapsed} elapsed, {remaining} left"
    if verbose > 0 or in_python("", "in the command"):
        delay = 0 if verbose > 0 else _PATIENCE
        return tqdm(total=total, bar_format=layout, file=sys.stdout, mininterval=1, delay=delay)
    return tqdm(total=total, bar_format=layout, disable=None, delay=_PATIENCE, leave=False)


def with_progress(title: str, items: Sequence[T]) -> Iterator[T]:
    """Go through items, with a bar if that takes long."""
    with progress_bar(title, len(items)) as bar:
        for item in items:
            yield item
            bar.update()
