"""A round may share its node with the Router and the engines, and must never outrank them."""

import os
from contextlib import suppress

LOWEST = 19


def yield_the_cpu() -> None:
    with suppress(OSError):
        os.nice(LOWEST)
