"""The CUDA path against one CPU thread, where there is a device. `pytest -m gpu` checks its results."""

import sys

import numpy as np

from benchmarks.timing import judge, race
from gbflow.simulator import InputError, Simulator

PARAMS = {"n_binaries": 1e7}


def main() -> int:
    """Print the times, and return 1 if over 2% of the bins differ between the devices."""
    try:
        gpu, cpu = Simulator(device="cuda"), Simulator(threads=1)
    except InputError as error:
        print(f"not run: {error}")
        return 0
    ours, theirs = (simulator.sample(PARAMS, 20, seed=0) for simulator in (gpu, cpu))
    same = (ours.n_resolved == theirs.n_resolved) & np.isclose(ours.foreground, theirs.foreground, 1e-4, 0)
    print(f"bins equal to the CPU's: {same.mean():.1%}")
    jobs = {
        "1 thread, 1e7": (20, lambda: cpu.sample(PARAMS, 20, seed=0)),
        "cuda, 1e7": (2000, lambda: gpu.sample(PARAMS, 2000, seed=0)),
    }
    return judge(race(jobs, rounds=3), [("1 thread, 1e7", "cuda, 1e7", "")]) or int(same.mean() < 0.98)


if __name__ == "__main__":
    sys.exit(main())
