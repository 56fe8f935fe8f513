"""The library's error and warning, and the checks of arguments that every layer shares."""

import difflib
import itertools
import numbers
import os
import sys
import warnings
from collections.abc import Collection, Iterable, Sized
from types import FrameType
from typing import Any

_PACKAGE = os.path.dirname(__file__) + os.sep


class PanelError(ValueError):
    """The data or an argument cannot give a meaningful fit. The message names the cause."""


class PanelWarning(UserWarning):
    """Something was dropped or is doubtful. The same text is in the fit's summary."""


def caller() -> tuple[FrameType, int]:
    """The nearest frame outside the package, and its stack level as seen from this function's caller."""
    frame, level = sys._getframe(1), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    return frame, level


def warn(message: str) -> str:
    """Warn at the user's own line, and hand the message back for the summary."""
    warnings.warn(message, PanelWarning, stacklevel=caller()[1])
    return message


def _label(label: object) -> str:
    """A label as it reads, in quotes if it has characters that would not show."""
    if isinstance(label, tuple):
        return f"({', '.join(map(_label, label))})"
    text = str(label)
    return text if text.isprintable() and text == text.strip() else repr(text)


def listing(labels: Iterable[object], most: int = 5) -> str:
    """The first few labels, and how many more there are."""
    items: Any = labels if isinstance(labels, Sized) else list(labels)
    shown = ", ".join(_label(item) for item in itertools.islice(items, most))
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"


def counted(count: int, noun: str) -> str:
    """'1 row' or '2 rows'."""
    return f"{count:,} {noun}" + ("" if count == 1 else "s")


def suggestion(name: object, known: Iterable[object]) -> str:
    """A sentence that points from a misspelt name to the nearest known one, or else lists them."""
    names = {str(item).casefold().strip(): item for item in known}
    nearest = difflib.get_close_matches(str(name).casefold().strip(), names, n=1)
    if nearest:
        return f"Did you mean {names[nearest[0]]!r}?"
    return f"There are: {listing(map(repr, names.values()), 12)}."


def check_option(name: str, value: object, valid: Collection[object]) -> None:
    """Refuse a value that is not among the valid ones."""
    if not any(isinstance(value, type(option)) and value == option for option in valid):
        raise PanelError(f"{name}={value!r} is not an option here. Use one of {', '.join(map(repr, valid))}.")


def check_count(name: str, value: object, minimum: int = 0) -> int:
    """`value` as a whole number of at least `minimum`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < minimum:
        raise PanelError(f"{name} must be a whole number of at least {minimum}, not {value!r}.")
    return int(value)


def check_positive(name: str, value: object) -> float:
    """`value` as a finite number above zero."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 < float(value) < float("inf"):
        raise PanelError(f"{name} must be a positive number, not {value!r}.")
    return float(value)


def check_flag(name: str, value: object) -> bool:
    """`value` as a boolean. Text such as "no" is refused, since it would count as true."""
    if not isinstance(value, bool) and getattr(value, "dtype", None) != "bool":
        raise PanelError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def check_level(level: object) -> float:
    """A confidence level, strictly between 0 and 1."""
    if not isinstance(level, numbers.Real) or not 0 < float(level) < 1:
        raise PanelError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
    return float(level)
