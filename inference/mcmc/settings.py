"""The sampler's settings."""

from dataclasses import dataclass

from gbflow.simulator.runtime.errors import check_count, check_number

_LIMITS = {
    "walkers": (4, 10_000),
    "temperatures": (1, 100),
    "search_generations": (1,),
    "warmup_steps": (0,),
    "target_ess": (1,),
    "max_steps": (4,),
}


@dataclass(frozen=True)
class SamplerSettings:
    """How long and how wide to sample.

    Args:
        walkers: Per temperature.
        temperatures: Rungs of the tempering ladder.
        search_generations: The most generations of the search for a starting region.
        warmup_steps: Steps that tune the proposal and are then discarded.
        target_ess: Stop when every parameter has this effective sample size and R-hat has settled.
        target_rhat: The R-hat below which it has.
        max_steps: Stop here in any case.
    """

    walkers: int = 16
    temperatures: int = 2
    search_generations: int = 300
    warmup_steps: int = 200
    target_ess: int = 1000
    max_steps: int = 10_000
    target_rhat: float = 1.02

    def __post_init__(self) -> None:
        for name, limits in _LIMITS.items():
            object.__setattr__(self, name, check_count(getattr(self, name), f"sampler.{name}", *limits))
        object.__setattr__(self, "target_rhat", check_number(self.target_rhat, "sampler.target_rhat", 1, 10))
