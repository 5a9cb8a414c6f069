"""How every command speaks on stderr: notes, and bad input as one line and an exit code."""

import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import NoReturn

import typer
from pydantic import ValidationError
from rich.console import Console
from rich.text import Text

from ewsjf_ray.config import describe

FAILED = 1
BAD_INPUT = 2

stderr = Console(stderr=True)

_CONTROL_CHARACTERS = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff]")


def plain(value: object, style: str = "") -> Text:
    """Text from a user or a server, which neither Rich nor the terminal will interpret."""
    return Text(_CONTROL_CHARACTERS.sub(lambda match: ascii(match[0])[1:-1], str(value)), style)


def tell(notes: Iterable[str]) -> None:
    for note in notes:
        stderr.print(plain(note, "yellow"), soft_wrap=True)


def fail(message: object, code: int = FAILED) -> NoReturn:
    stderr.print(Text("Error: ", "bold red").append_text(plain(message, "default")), soft_wrap=True)
    raise typer.Exit(code)


@contextmanager
def clear_errors() -> Iterator[None]:
    """A `with` block or a decorator. Bad input exits with 2, and an unreachable server with 1."""
    try:
        yield
    except ValidationError as error:
        fail(describe(error), BAD_INPUT)
    except ValueError as error:
        fail(error, BAD_INPUT)
    except MemoryError:
        fail("out of memory: ask for fewer requests", BAD_INPUT)
    except BrokenPipeError:
        raise  # Typer ends quietly when the reader of our output has left.
    except (ConnectionError, TimeoutError) as error:
        fail(str(error) or "timed out")
    except OSError as error:
        fail(f"{error.filename}: {error.strerror}" if error.filename else error, BAD_INPUT)
