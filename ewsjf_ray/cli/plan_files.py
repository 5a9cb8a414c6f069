"""What `ewsjf plan` writes: a Serve config, and a plot of attainment against engines."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import yaml

from ewsjf_ray.cli.init import STARTER, starter
from ewsjf_ray.config import Slo
from ewsjf_ray.simulation.profiles import DEPLOYMENTS
from ewsjf_ray.simulation.setup import Setup

if TYPE_CHECKING:
    from ewsjf_ray.planning.plan import Plan

PLOT = "attainment.png"
HEADER = """\
# Written by `ewsjf plan`, from a simulation. Start it with `serve run serve_config.yaml`.
# `ewsjf init` writes the same keys with comments.
"""


def prepare(folder: Path) -> Path:
    """Before the search, so that none of it is lost to a folder that cannot be written."""
    folder.mkdir(parents=True, exist_ok=True)
    if (config := folder / STARTER).exists():
        raise ValueError(f"{config} exists, and was left as it is. Give another --output.")
    (folder / PLOT).touch()
    return folder


def vllm_args(setup: Setup) -> dict[str, Any]:
    capacity = setup.flags.capacity(setup.profile)
    return {
        "max-num-batched-tokens": capacity.max_num_batched_tokens,
        "long-prefill-token-threshold": capacity.long_prefill_token_threshold,
    }


def write_config(
    setup: Setup, slo: Slo, profile: str | None, model: str | None, folder: Path
) -> None:
    name = setup.profile.name
    is_built_in = profile is None or profile in DEPLOYMENTS
    its_model, gpus = DEPLOYMENTS[name] if is_built_in else (name, 1)
    config = yaml.safe_load(starter())
    args = config["applications"][0]["args"]
    args["engine"] |= {
        "model": model or its_model,
        "replicas": setup.engines,
        "profile": name if is_built_in else str(Path(str(profile)).expanduser().resolve()),
        "vllm_args": vllm_args(setup) | ({"tensor-parallel-size": gpus} if gpus > 1 else {}),
    }
    args["slo"] = slo.model_dump(exclude_none=True)
    args["scheduler"]["initial"] = setup.policy.model_dump()
    with (folder / STARTER).open("x", encoding="utf-8") as file:
        file.write(HEADER + yaml.safe_dump(config, sort_keys=False))


def draw(plan: "Plan", target: float, trace_name: str, folder: Path) -> None:
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator, PercentFormatter

    figure = Figure(figsize=(6.4, 3.8), layout="constrained")
    axes = figure.subplots()
    for (name, curve), colour in zip(plan.curves.items(), ("C3", "0.6", "C0", "C2"), strict=True):
        axes.plot(list(curve), list(curve.values()), "o-", color=colour, markersize=4, label=name)
    axes.axhline(target, color="0.3", linestyle="--", linewidth=1, label="target")
    axes.set(xlabel="engines", ylabel="requests that meet the SLO", ylim=(-0.02, 1.02))
    axes.set_title(f"Simulated: {trace_name}", fontsize=10, parse_math=False)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.legend(frameon=False, loc="lower right")
    figure.savefig(folder / PLOT, dpi=110)
