"""What sets the width of `mass_mean` under the paper's likelihood, with emulated galaxies.

usage: python -m benchmarks.likelihood.paper_width

It changes the galaxy, the resolved term and the sampler in turn, and prints each 95% interval.
"""

import warnings

import numpy as np
from eryn.ensemble import EnsembleSampler
from eryn.moves import StretchMove
from eryn.prior import ProbDistContainer, uniform_dist

from gbflow.inference import Likelihood, Observation, SamplerSettings, observe
from gbflow.inference.mcmc.run import sample_in_memory
from gbflow.inference.observation import EXAMPLE

SETTINGS = SamplerSettings(temperatures=1, warmup_steps=200, max_steps=800)
WALKERS, TEMPERATURES, BURN_IN, KEPT = 5, 15, 500, 500


def with_fresh_galaxies(likelihood: Likelihood, seed: int) -> np.ndarray:
    """The paper's ensemble, whose every proposal draws five new galaxies. The moves are Eryn's default."""
    problem, rng = likelihood.problem, np.random.default_rng(seed)
    n_free = len(problem.priors)
    np.random.seed(seed)
    sampler = EnsembleSampler(
        WALKERS,
        n_free,
        lambda quantiles: np.fmax(
            likelihood(problem.from_quantiles(quantiles), seed=rng.integers(2**63)), -1e100
        ),
        ProbDistContainer({i: uniform_dist(0, 1) for i in range(n_free)}),
        tempering_kwargs={"ntemps": TEMPERATURES},
        moves=StretchMove(live_dangerously=True),
        vectorize=True,
    )
    start = rng.random((TEMPERATURES, WALKERS, 1, n_free))
    states = sampler.sample(start, iterations=BURN_IN + KEPT, store=False, skip_initial_state_check=True)
    cold = np.array([state.branches_coords["model_0"][0, :, 0].copy() for state in states])
    return problem.from_quantiles(cold[BURN_IN:].reshape(-1, n_free))["mass_mean"]


def show(label: str, masses: np.ndarray) -> None:
    low, high = np.quantile(masses, [0.025, 0.975])
    distinct = len(np.unique(masses))
    print(f"{label:<36}{low:.3f} to {high:.3f}, {high - low:.3f} wide; {distinct} distinct", flush=True)


def main() -> None:
    example = Observation.read(EXAMPLE / "spectrum.csv", EXAMPLE / "resolved.csv")
    for seed in range(2):
        likelihood = Likelihood(example, "surrogate", resolved_term="paper")
        show(f"the paper's ensemble, seed {seed}", with_fresh_galaxies(likelihood, seed))
    cases = {"the example": (example, "paper"), "with no resolved term": (example, "none")}
    cases |= {f"galaxy {seed}": (observe(seed=seed), "paper") for seed in (1, 2)}
    for label, (observation, term) in cases.items():
        likelihood = Likelihood(observation, "surrogate", resolved_term=term)
        show(label, sample_in_memory(likelihood, SETTINGS, 0).flat[:, 0])


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "`in1d` is deprecated")
    main()
