"""Checks of single parameters, and how messages are worded and raised."""

import inspect
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Integral, Real
from typing import Any

import numpy as np

from nilearn_smfpca.exceptions import InputWarning

_PASSED_OVER = ("nilearn_smfpca.", "contextlib")
_collector: ContextVar[list[Warning] | None] = ContextVar("collector", default=None)
_commands: list[None] = []  # one entry for each command that is running


def warn(message: str | Warning, category: type[Warning] = InputWarning) -> None:
    """Raise a warning at the user's own line of code, unless it is being collected."""
    warning = category(message) if isinstance(message, str) else message
    if (notes := _collector.get()) is not None:
        notes.append(warning)
        return
    frame, level = inspect.currentframe(), 1
    while frame and str(frame.f_globals.get("__name__")).startswith(_PASSED_OVER):
        frame, level = frame.f_back, level + 1
    warnings.warn(warning, stacklevel=level)


@contextmanager
def collected(prefix: str | None = None) -> Iterator[list[Warning]]:
    """Hold back this thread's warnings. Given a prefix, raise them afterwards behind it."""
    notes: list[Warning] = []
    token = _collector.set(notes)
    try:
        yield notes
    finally:
        _collector.reset(token)
    for note in notes if prefix is not None else ():
        warn(f"{prefix}{note}", type(note))


@contextmanager
def as_command() -> Iterator[None]:
    """Word the messages for a user of the command, in all threads."""
    _commands.append(None)
    try:
        yield
    finally:
        _commands.pop()


def in_python(text: str, command: str = "") -> str:
    """Return advice that only a program can follow, or else its counterpart for the command."""
    return command if _commands else text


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
    words = list(map(str, items))
    return " and ".join([", ".join(words[:-1]), words[-1]] if words[1:] else words)


@contextmanager
def about(subject: str) -> Iterator[None]:
    """Put the subject's name before the message of any error in the input."""
    try:
        yield
    except (ValueError, TypeError, FileNotFoundError) as error:
        kind = next(k for k in (FileNotFoundError, TypeError, ValueError) if isinstance(error, k))
        raise kind(f"{subject}: {error}" if subject else str(error)) from error


@contextmanager
def optional(consequence: str, category: type[Warning] = InputWarning) -> Iterator[None]:
    """Turn an error in the input into a warning, for a step that must not stop the others."""
    try:
        yield
    except (ValueError, OSError) as error:
        warn(f"{consequence}: {error}", category)


def rounded(number: float) -> str:
    """Write three digits, without an exponent."""
    return np.format_float_positional(number, 3, fractional=False, trim="-")
