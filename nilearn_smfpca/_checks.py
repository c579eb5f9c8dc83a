"""Checks of single parameters, and the wording of messages."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from numbers import Integral, Real
from typing import Any


def check_choice(value: Any, name: str, choices: Sequence[Any]) -> None:
    """Refuse a value that is not among the choices."""
    if not any(isinstance(value, type(choice)) and value == choice for choice in choices):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}.")


def check_positive(value: Any, name: str, whole: bool = False, allow_zero: bool = False) -> None:
    """Refuse anything but a positive number."""
    is_number = isinstance(value, Integral if whole else Real) and not isinstance(value, bool)
    if not is_number or not (value >= 0 if allow_zero else value > 0):
        kind = f"{'non-negative' if allow_zero else 'positive'} {'integer' if whole else 'number'}"
        raise ValueError(f"{name} must be a {kind}, got {value!r}.")


def listed(items: Sequence[object], separator: str = ", ", most: int = 10) -> str:
    """Name the first few items for a message, and count the rest."""
    rest = [f"and {len(items) - most} more"] if len(items) > most else []
    return separator.join([*map(str, items[:most]), *rest])


def component_name(index: int) -> str:
    """Give a component, whose index counts from 0, the name that users see: PC1, PC2 and so on."""
    return f"PC{index + 1}"


def counted(count: int, noun: str) -> str:
    """Write "1 map" or "2 maps"."""
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"


def joined(items: Iterable[object]) -> str:
    """Write "a, b and c"."""
    *first, last = map(str, items)
    return f"{', '.join(first)} and {last}" if first else last


@contextmanager
def about(subject: str) -> Iterator[None]:
    """Put the subject's name before the message of any error in the input."""
    try:
        yield
    except (ValueError, TypeError, FileNotFoundError) as error:
        kind = next(k for k in (FileNotFoundError, TypeError, ValueError) if isinstance(error, k))
        raise kind(f"{subject}: {error}" if subject else str(error)) from error


class SubjectError(ValueError):
    """A fault of some rows, to be named by whoever knows their ids."""

    def __init__(self, rows: Sequence[int], fault: str) -> None:
        super().__init__(rows, fault)
        self.rows, self.fault = rows, fault

    def worded(self, name: Callable[[int], str]) -> str:
        """Write the message."""
        first, *others = map(name, self.rows)
        if not others:
            return f"{first} {self.fault}"
        return f"{first} {self.fault} The same holds for {listed(others)}."

    def __str__(self) -> str:
        return self.worded("Subject {}".format)
