"""The progress bar of long commands."""

from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeElapsedColumn

from ewsjf_ray.cli.errors import stderr


def progress_bar() -> Progress:
    """On stderr, which leaves stdout to the result. It is drawn seldom, so as not to skew times."""
    return Progress(
        "{task.description}",
        BarColumn(),
        MofNCompleteColumn(),
        TimeElapsedColumn(),
        console=stderr,
        refresh_per_second=2,
    )
