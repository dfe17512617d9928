"""Time and peak memory of making a large training set and training on it, and of ten times the rows.

It takes about 20 minutes on 2 cores, and 7 GB of temporary disk space.
"""

import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.timing import measure

CONFIG = Path(__file__).parents[2] / "configs/simulate_free_size.yaml"
POINTS = 500_000


def main() -> int:
    """Print the times and the peak memory, and return 1 if any misses its target."""
    making, training = [], []
    with TemporaryDirectory() as folder:
        measure("simulate", "--config", CONFIG, "--out", f"{folder}/warm-up.h5", "--points", 10)
        for points in (POINTS, 10 * POINTS):
            path = Path(folder, f"{points}.h5")
            making.append(measure("simulate", "--config", CONFIG, "--out", path, "--points", points))
            # One whole pass over the set, with a network small enough that reading is what is measured.
            small = "--model.hidden=[4] --model.components=1 --data.batch_size=1024 --trainer.max_epochs=1"
            training.append(
                measure("train", "fit", "--data.path", path, "--out", f"{path}.model.h5", *small.split())
            )
            print(f"{points:,} galaxies, {path.stat().st_size / 1e9:.2f} GB")
            for name, (seconds, megabytes) in (("simulate", making[-1]), ("train", training[-1])):
                print(f"  {name}: {seconds:.0f} s, {megabytes:.0f} MB", flush=True)
    growth = making[1][1] / making[0][1], training[1][1] / training[0][1]
    print(f"memory at ten times the rows: simulate ×{growth[0]:.2f}, train ×{growth[1]:.2f} (target <= 1.2)")
    return int(making[0][0] > 600 or making[0][1] > 2000 or max(growth) > 1.2)


if __name__ == "__main__":
    sys.exit(main())
