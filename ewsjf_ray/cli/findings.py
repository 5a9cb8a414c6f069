"""One line of `ewsjf check`."""

from collections.abc import Callable
from enum import Enum
from typing import NamedTuple


class Verdict(Enum):
    OK = "ok"
    WARNING = "warn"
    """It will start, but not do as well as it could."""
    FAULT = "FAULT"


class Finding(NamedTuple):
    verdict: Verdict
    text: str


def ok(text: str) -> Finding:
    return Finding(Verdict.OK, text)


def warning(text: str) -> Finding:
    return Finding(Verdict.WARNING, text)


def fault(text: str) -> Finding:
    return Finding(Verdict.FAULT, text)


def attempt(check: Callable[..., str], *args: object) -> Finding:
    """Runs a check that returns what it found, or raises with the name of the setting at fault."""
    try:
        return ok(check(*args))
    except (ValueError, OSError) as error:
        return fault(str(error))
