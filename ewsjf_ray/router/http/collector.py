"""Keeps Python's full garbage collections, which pause every stream, short and rare."""

import gc

CALLS_PER_STEP = 20
"""Calls that hold about half as many objects as are allocated between two middle collections."""
_YOUNG, _MIDDLE, _FULL = gc.get_threshold()


def exempt_what_is_loaded() -> None:
    gc.collect()
    gc.freeze()


def make_room_for(open_calls: int) -> None:
    """A full collection walks every open call, so a growing backlog alone must not start one."""
    gc.set_threshold(_YOUNG, _MIDDLE, _FULL + open_calls // CALLS_PER_STEP)
