"""The sampler's settings."""

from dataclasses import dataclass

from gbflow.simulator.errors import check_count, check_number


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
        check_count(self.walkers, "sampler.walkers", 4, 10_000)
        check_count(self.temperatures, "sampler.temperatures", 1, 100)
        check_count(self.search_generations, "sampler.search_generations")
        check_count(self.warmup_steps, "sampler.warmup_steps", 0)
        check_count(self.target_ess, "sampler.target_ess")
        check_count(self.max_steps, "sampler.max_steps", 4)
        object.__setattr__(self, "target_rhat", check_number(self.target_rhat, "sampler.target_rhat", 1, 10))
