"""Time the example population, which has two densities, against the same one as a class that only draws."""

import sys
from pathlib import Path

import numpy as np

from benchmarks.timing import Jobs, judge, race
from gbflow.simulator import Problem, Simulator

ROOT = Path(__file__).parents[2]
SIZE, GALAXIES = {"n_binaries": 2.6e7}, 200


def main() -> int:
    """Print the times, and return 1 if the aggregate sampler misses its target."""
    drawing, product = (
        Problem(f"{ROOT / folder}/galaxy.py:Galaxy") for folder in ("tests/data/released", "examples")
    )
    params = product.from_quantiles(np.random.default_rng(0).random((GALAXIES, len(product.priors)))) | SIZE
    aggregate = Simulator(product, method="aggregate", threads=1)
    jobs: Jobs = {
        "a class that draws": (1, lambda: Simulator(drawing, threads=1).sample(SIZE, seed=0)),
        "densities, binaries": (1, lambda: Simulator(product, threads=1).sample(SIZE, seed=0)),
        "densities, aggregate": (GALAXIES, lambda: aggregate.sample(params, seed=0)),
    }
    targets = [
        ("a class that draws", "densities, aggregate", ">= 200"),
        ("a class that draws", "densities, binaries", ""),
    ]
    return judge(race(jobs, rounds=1), targets)


if __name__ == "__main__":
    sys.exit(main())
