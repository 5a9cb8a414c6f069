"""Where results go: Markdown tables on stdout, and plots beside the docs."""

from pathlib import Path

IMAGES = Path(__file__).parents[1] / "docs" / "img"


def heading(title: str, *columns: object) -> None:
    print(f"\n{title}\n")
    row(*columns)
    row(*["---"] * len(columns))


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
