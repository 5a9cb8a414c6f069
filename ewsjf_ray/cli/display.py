"""How the commands that describe a running application print times and tables."""

from collections.abc import Collection, Iterable, Sequence
from typing import Any

from rich.table import Table

from ewsjf_ray.cli.errors import plain


def seconds(value: float | None) -> str:
    if value is None:
        return "-"
    return f"{value * 1000:.0f} ms" if value < 1 else f"{value:.1f} s"


def table(
    headings: Sequence[str], rows: Iterable[Sequence[object]], words: Collection[str]
) -> Table:
    """The columns named in `words` are aligned left, and the others, as numbers, right."""
    result = Table(box=None, pad_edge=False)
    for heading in headings:
        justify: Any = "left" if heading in words else "right"
        result.add_column(heading, justify=justify, overflow="fold")
    for row in rows:
        result.add_row(*(plain(cell) for cell in row))
    return result
