"""Open a file whether or not it is compressed, and name it in every error."""

import gzip
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np

from nilearn_smfpca.formats.contents import (
    FileError,
)

_HEAD_BYTES = 2**16


@contextmanager
def opened(path: Path) -> Iterator[tuple[IO[bytes], bytes]]:
    """Yield the decompressed stream and its first bytes."""
    with ExitStack() as stack:
        stream: Any = stack.enter_context(path.open("rb"))
        stack.enter_context(named(path))
        head = stream.read(_HEAD_BYTES)
        for _ in range(2):  # an mgz file is gzipped already, and may have been again
            stream.seek(0)
            if head.startswith(b"\x1f\x8b"):
                stream = stack.enter_context(gzip.open(stream))
                head = stream.read(_HEAD_BYTES)
        stream.seek(0)
        yield stream, head


@contextmanager
def named(name: object) -> Iterator[None]:
    """Put a file's name in every error."""
    try:
        with np.errstate(all="ignore"):  # a damaged header's numbers may overflow
            yield
    except FileError as error:
        raise ValueError(f"{name} {error}") from None
    except MemoryError:
        raise
    except Exception as error:  # parsers signal damage with a dozen unrelated types
        raise ValueError(
            f"{name} is truncated or damaged, and cannot be read ({type(error).__name__}: "
            f"{error}). Copy or download it again."
        ) from error
