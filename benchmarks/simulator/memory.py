"""Peak memory of a whole process that draws one galaxy. Exits with 1 if any needs 1 GB."""

import subprocess
import sys

PROGRAM = """
import resource, sys
from gbflow.simulator import Problem, Simulator
Simulator(Problem(fixed_total={fixed})).sample({{"n_binaries": {size}}}, seed=0, resolved=True)
print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024))
"""


def peak_bytes(size: float, fixed: bool) -> int:
    """Return the peak memory of a new process that draws `size` binaries, with a fixed total or not."""
    program = PROGRAM.format(size=size, fixed=fixed)
    return int(subprocess.run([sys.executable, "-c", program], capture_output=True, check=True).stdout)


def main() -> int:
    """Print the peak memory at two sizes of galaxy, and return 1 if the larger needs 1 GB."""
    missed = False
    for fixed in (False, True):
        peak_bytes(1e6, fixed)  # compiles the kernels
        small, large = peak_bytes(1e6, fixed), peak_bytes(1e8, fixed)
        total = "fixed total" if fixed else "Poisson total"
        print(f"{total}: 1e6 {small / 1e6:.0f} MB, 1e8 {large / 1e6:.0f} MB, ratio {large / small:.2f}")
        missed |= large >= 1e9
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
