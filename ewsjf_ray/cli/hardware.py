"""The options that say what an engine is: a profile, or a model on some GPUs."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated

import typer

from ewsjf_ray.cli.options import PROFILE, SESSION_PROFILE

if TYPE_CHECKING:
    from ewsjf_ray.simulation.profile import Profile

ModelOption = Annotated[
    str | None,
    typer.Option(help="With --gpu, in place of --profile: a Hugging Face name or a folder."),
]
GpuOption = Annotated[str | None, typer.Option(help="The type of GPU, such as a100 or h100.")]
TensorParallelOption = Annotated[
    int | None, typer.Option(min=1, help="The GPUs of one engine. Default: the fewest that fit.")
]


@dataclass(frozen=True, slots=True)
class Hardware:
    profile: str | None = None
    model: str | None = None
    gpu: str | None = None
    tensor_parallel_size: int | None = None
    async_scheduling: bool = True

    def load(self, *, for_sessions: bool = False) -> "Profile":
        """The profile that these options name. Sessions need a default with a longer context."""
        from ewsjf_ray.simulation.profiles import load_profile

        if self.model or self.gpu or self.tensor_parallel_size:
            return self.profiles_that_fit(most=1)[0]
        return load_profile(self.profile or (SESSION_PROFILE if for_sessions else PROFILE))

    def profiles_that_fit(self, most: int) -> list["Profile"]:
        """The model's profile on the given number of GPUs, or else on the `most` lowest that fit.

        If none fits, this raises with the reason for the lowest.
        """
        from ewsjf_ray.simulation.hardware.derive import PARALLEL_SIZES, EngineOptions
        from ewsjf_ray.simulation.hardware.model_config import read_model_config
        from ewsjf_ray.simulation.profiles import profile_for

        if self.profile:
            raise ValueError("give --profile, or --model and --gpu: a profile has its own GPUs")
        if not (self.model and self.gpu):
            raise ValueError("give both --model and --gpu, as step times depend on both")
        # A model that cannot be read fails here, and not once for each size.
        read_model_config(self.model)

        options = EngineOptions(async_scheduling=self.async_scheduling)
        profiles, refusals = [], []
        for size in [self.tensor_parallel_size] if self.tensor_parallel_size else PARALLEL_SIZES:
            try:
                profiles.append(profile_for(self.model, self.gpu, size, options))
            except ValueError as refusal:
                refusals.append(refusal)
        if not profiles:
            raise refusals[0]
        return profiles[:most]
