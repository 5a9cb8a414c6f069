"""What `ewsjf simulate` prints: a table and a plot, or JSON."""

from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from rich.console import Console
from rich.table import Column, Table

from ewsjf_ray.cli.errors import plain
from ewsjf_ray.cli.simulate_contenders import ContenderRun
from ewsjf_ray.loadgen import comparison
from ewsjf_ray.loadgen.comparison import cell
from ewsjf_ray.simulation.goodput import ATTAINMENT, MOST_PERCENT, Goodput
from ewsjf_ray.simulation.rivals import describe_flags
from ewsjf_ray.workloads.transforms import counted

FORMAT_VERSION = 1


@dataclass(frozen=True, slots=True)
class Report:
    workload: str
    runs: dict[str, ContenderRun]
    """The last is the one that the user asked for."""
    is_closed_loop: bool

    @property
    def _ours(self) -> ContenderRun:
        return next(reversed(self.runs.values()))

    @property
    def _title(self) -> str:
        setup = self._ours.setup
        return f"Simulated: {self.workload} on {setup.engines} x {setup.profile.name}"

    def as_dict(self) -> dict[str, Any]:
        results = [
            {
                "name": name,
                "flags": asdict(run.setup.flags),
                **asdict(run.timings.summary()),
                "slo_attainment": run.attainment,
                "goodput_requests_per_s": run.goodput.requests_per_s if run.goodput else None,
                "batch": asdict(run.batch) if run.batch else None,
            }
            for name, run in self.runs.items()
        ]
        return {
            "format_version": FORMAT_VERSION,
            "simulated": True,
            "profile": self._ours.setup.profile.name,
            "slo_attainment": self._ours.attainment,
            "results": results,
        }

    def show(self) -> None:
        console, table = Console(), self._table()
        # In a narrow terminal, a line that wraps is better than a figure that is cut off.
        width = console.measure(table, options=console.options.update_width(1000)).maximum
        Console(width=width).print(table)
        console.print(plain(f"\n{self._caption()}", "dim"))

    def plot(self, path: Path) -> None:
        comparison.plot({name: run.timings for name, run in self.runs.items()}, self._title, path)

    def _table(self) -> Table:
        runs = self.runs.values()
        summaries = [run.timings.summary() for run in runs]
        figures = comparison.SESSIONS if self.is_closed_loop else comparison.OPEN_LOOP
        columns = {
            heading: [cell(figure(summary)) for summary in summaries]
            for heading, figure in figures.items()
        }
        if self._ours.attainment is not None:
            columns["meet SLO"] = [f"{run.attainment or 0:.1%}" for run in runs]
        if self._ours.goodput:
            columns["goodput req/s"] = [_goodput_cell(run.goodput) for run in runs]
        if self._ours.batch:
            rates = [run.batch.requests_per_s if run.batch else None for run in runs]
            columns["batch req/s"] = list(map(cell, rates))

        table = Table(
            Column("TTFT, seconds", no_wrap=True),
            Column("flags", no_wrap=True),
            *(Column(heading.replace(" ", "\n"), justify="right") for heading in columns),
            box=None,
            pad_edge=False,
        )
        for (name, run), *cells in zip(self.runs.items(), *columns.values(), strict=True):
            table.add_row(name, describe_flags(run.setup), *cells)
        return table

    def _caption(self) -> str:
        sentences = [f"{self._title}."]
        if not self.is_closed_loop:
            sentences.append("Short is the shorter half of the prompts.")
        sentences.append("Flags are the step budget / long-prefill threshold / KV watermark.")
        if self._ours.goodput:
            sentences.append(
                f"Goodput is the highest rate at which {ATTAINMENT:.0%} meet the SLO, on a "
                "rival's best flags for that. A + marks the top of the search, just under what "
                "the engines can finish."
            )
        if batch := self._ours.batch:
            sentences.append(
                f"The batch finished {batch.finished:,} of {counted(batch.requests, 'request')} "
                "while the other traffic ran. Only its own column counts them."
            )
        if error := self._ours.setup.profile.error:
            sentences.append(f"This profile's step times may be {error:.0%} off.")
        sentences.append("`ewsjf calibrate` fits a profile to your own server.")
        return " ".join(sentences)


def _goodput_cell(goodput: Goodput | None) -> str:
    if goodput is None:
        return "-"
    return cell(goodput.requests_per_s) + ("+" if goodput.percent == MOST_PERCENT else "")
