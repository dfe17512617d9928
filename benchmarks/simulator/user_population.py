"""The example population, as two densities, against the same as a class that only draws."""

import sys
from pathlib import Path

import numpy as np

from benchmarks.timing import Jobs, judge, race
from gbflow.simulator import Problem, Simulator

ROOT = Path(__file__).parents[2]
SIZE, POINTS = {"n_binaries": 2.6e7}, 200


def main() -> int:
    drawing, product = (
        Problem(f"{ROOT / folder}/galaxy.py:Galaxy") for folder in ("tests/data/released", "examples")
    )
    points = product.from_quantiles(np.random.default_rng(0).random((POINTS, len(product.priors)))) | SIZE
    aggregate = Simulator(product, method="aggregate", threads=1)
    jobs: Jobs = {
        "a class that draws": (1, lambda: Simulator(drawing, threads=1).sample(SIZE, seed=0)),
        "densities, binaries": (1, lambda: Simulator(product, threads=1).sample(SIZE, seed=0)),
        "densities, aggregate": (POINTS, lambda: aggregate.sample(points, seed=0)),
    }
    targets = [
        ("a class that draws", "densities, aggregate", ">= 200"),
        ("a class that draws", "densities, binaries", ""),
    ]
    return judge(race(jobs, rounds=1), targets)


if __name__ == "__main__":
    sys.exit(main())
