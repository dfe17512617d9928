"""Time a simulation, a training and an inference with half of the cores kept busy, and on an idle machine."""

import os
import subprocess
import sys
import tempfile

from benchmarks.timing import measure
from gbflow.inference.observation import EXAMPLE


def main(folder: str) -> int:
    """Print the times, and return 1 if a command takes more than twice as long on the busy machine."""
    measure("simulate", f"--out={folder}/set.h5", "--points=6000")
    training = (
        "train",
        "fit",
        f"--data.path={folder}/set.h5",
        f"--out={folder}/flows.h5",
        "--trainer.max_epochs=2",
    )
    data = f"--spectrum={EXAMPLE / 'spectrum.csv'}", f"--resolved={EXAMPLE / 'resolved.csv'}"
    commands = {
        "simulate": ("simulate", f"--out={folder}/other.h5", "--points=20000"),
        "train": training,
        "infer": ("infer", *data, f"--out={folder}/run", "--likelihood=exact"),
    }
    missed = False
    for name, command in commands.items():
        idle = min(measure(*command, "--force")[0] for _ in range(2))  # the first may compile
        others = [
            subprocess.Popen([sys.executable, "-c", "while True: pass"]) for _ in range(os.cpu_count() // 2)
        ]
        try:
            busy = measure(*command, "--force")[0]
        finally:
            for other in others:
                other.kill()
        print(f"{name}: {idle:.1f} s idle, {busy:.1f} s busy, {busy / idle:.2f} (target <= 2)", flush=True)
        missed |= busy > 2 * idle
    return int(missed)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        sys.exit(main(scratch))
