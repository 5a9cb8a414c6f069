"""What `ewsjf plan` writes: a Serve config, and a plot of attainment against engines."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import yaml

from ewsjf_ray.cli.init import STARTER, model_setting, starter
from ewsjf_ray.config import Slo
from ewsjf_ray.simulation.profiles import PROFILES, save_profile
from ewsjf_ray.simulation.setup import Setup
from ewsjf_ray.vllm_api.defaults import flags_to_fit
from ewsjf_ray.vllm_api.flags import BUDGET, THRESHOLD

if TYPE_CHECKING:
    from ewsjf_ray.planning.plan import Plan

PLOT = "attainment.png"
PROFILE = "planned_profile.json"
HEADER = """\
# Written by `ewsjf plan`, from a simulation. Start it with `serve run serve_config.yaml`.
# `ewsjf init` writes the same keys with comments.
"""


def prepare(folder: Path) -> Path:
    """Makes the folder first, so that no simulation is lost to one that cannot be written."""
    folder.mkdir(parents=True, exist_ok=True)
    if (config := folder / STARTER).exists():
        raise ValueError(f"{config} exists, and was left as it is. Give another --output.")
    (folder / PLOT).touch()
    return folder


def vllm_args(setup: Setup) -> dict[str, Any]:
    """The flags that the simulation ran with."""
    capacity = setup.flags.capacity(setup.profile)
    return {
        BUDGET: capacity.max_num_batched_tokens,
        THRESHOLD: capacity.long_prefill_token_threshold,
        **flags_to_fit(setup.profile),
    }


def write_config(setup: Setup, slo: Slo, model: str | None, folder: Path) -> None:
    """A profile that is not built in is written beside the config, which names it."""
    profile = setup.profile
    profile_setting = profile.name
    if PROFILES.get(profile.name) != profile:
        save_profile(profile, folder / PROFILE)
        profile_setting = str((folder / PROFILE).resolve())

    config = yaml.safe_load(starter())
    args = config["applications"][0]["args"]
    args["engine"] |= {
        "model": model_setting(model or profile.model or profile.name),
        "replicas": setup.engines,
        "profile": profile_setting,
        "vllm_args": vllm_args(setup),
    }
    args["slo"] = slo.model_dump(exclude_defaults=True)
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
