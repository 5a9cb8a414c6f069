"""What a replay found, for people and as JSON."""

from collections import Counter
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from rich.console import Group
from rich.table import Table
from rich.text import Text

from ewsjf_ray.config import Slo
from ewsjf_ray.learning.slo import attainment
from ewsjf_ray.learning.timings import SHORT_TOKENS, Latency, Summary
from ewsjf_ray.loadgen.client import Replay
from ewsjf_ray.workloads.transforms import counted, mean_rate

FORMAT_VERSION = 1
LATE_S = 0.05
LATE_SHARE = 0.01


@dataclass(frozen=True, slots=True)
class ErrorCount:
    kind: str
    count: int
    example: str


@dataclass(frozen=True, slots=True)
class Report:
    url: str
    model: str
    offered_requests_per_s: float | None
    summary: Summary
    errors: list[ErrorCount]
    send_lag: Latency
    """How long after its due time each request left the client."""
    warnings: list[str]
    slo_attainment: float | None = None

    @classmethod
    def of(cls, run: Replay, slo: Slo | None = None) -> "Report":
        failures = [call.failure for call in run.calls if call.failure]
        examples = dict(reversed(failures))
        kinds = Counter(failure.kind for failure in failures)
        lag = np.array([max(call.sent_at - call.due_at, 0) for call in run.calls], np.float64)
        warnings = _length_warnings(run)
        if (late := int((lag > LATE_S).sum())) > LATE_SHARE * len(lag):
            warnings.append(
                f"The client fell behind its schedule: {counted(late, 'request')} left over "
                f"{LATE_S * 1e3:.0f} ms late, by {lag.max():.2f} s at worst, and TTFT includes "
                "that. Lower the rate, or give the client a CPU of its own."
            )
        return cls(
            run.server.url,
            run.server.model,
            None if run.trace.measured_s else mean_rate(run.trace),
            run.timings().summary(),
            [ErrorCount(kind, count, examples[kind]) for kind, count in kinds.most_common()],
            Latency.of(lag),
            warnings,
            attainment(slo, run.timings()) if slo else None,
        )

    @property
    def failed(self) -> int:
        return sum(error.count for error in self.errors)

    def as_dict(self) -> dict[str, Any]:
        fields = asdict(self)
        summary = fields.pop("summary")
        return {"format_version": FORMAT_VERSION, **summary, "failed": self.failed, **fields}

    def __rich__(self) -> Group:
        summary = self.summary
        table = Table("seconds", box=None, pad_edge=False)
        for heading in ("requests", "mean", "p50", "p99", "max"):
            table.add_column(heading, justify="right")
        for label, latency in (
            (f"TTFT, short (to {SHORT_TOKENS} tokens)", summary.short_ttft),
            ("TTFT, long", summary.long_ttft),
            ("TTFT, shorter half", summary.shorter_half_ttft),
            ("TTFT, all", summary.ttft),
            ("time per token", summary.time_per_token),
        ):
            figures = (latency.mean, latency.p50, latency.p99, latency.max)
            cells = ("-" if figure is None else f"{figure:.3f}" for figure in figures)
            table.add_row(label, f"{latency.count:,}", *cells)
        offered, cached = self.offered_requests_per_s, summary.cached_share
        met = self.slo_attainment
        return Group(
            table,
            Text(
                f"\nCompleted {summary.completed:,} of {summary.requests:,} in "
                f"{summary.seconds:.1f} s, with {counted(self.failed, 'error')}.\n"
                f"Throughput: {summary.requests_per_s:.2f} requests/s"
                + (f" ({offered:.2f} offered)" if offered else "")
                + f", {summary.output_tokens_per_s:,.0f} output tokens/s."
                + ("" if cached is None else f" {cached:.0%} of the prompt tokens were cached.")
                + ("" if met is None else f"\n{met:.1%} of the requests met the SLO.")
            ),
        )


def _length_warnings(run: Replay) -> list[str]:
    """Runs compare only if the server did the work that the trace asked for."""
    prompts, outputs = [], 0
    for call, request in zip(run.calls, run.sent, strict=True):
        if not call.failure and np.isfinite(call.finished_at):
            prompt, output = max(request.prompt_tokens, 1), max(request.output_tokens, 1)
            if difference := call.counted("prompt_tokens", prompt) - prompt:
                prompts.append(difference)
            output *= request.sequences if request.prompts == 1 else 1
            outputs += call.counted("completion_tokens", output) != output
    warnings = []
    if prompts:
        warnings.append(
            f"The server's count differs from the trace's for {counted(len(prompts), 'prompt')}, "
            f"by {np.mean(prompts):+.0f} tokens on average."
        )
    if outputs:
        warnings.append(
            f"The server gave another length than asked for {counted(outputs, 'output')}, "
            "so this run may not compare with others."
        )
    return warnings
