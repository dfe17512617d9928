"""Time jobs side by side, and judge their ratios."""

import time
from collections.abc import Callable, Iterable, Mapping
from statistics import median

Jobs = Mapping[str, tuple[int, Callable[[], object]]]
"""By name: the number of galaxies or evaluations in a job, and the job."""


def race(jobs: Jobs, rounds: int) -> dict[str, list[float]]:
    """Seconds for one of those in each round. Jobs take turns, so a busy moment falls on all alike."""
    seconds: dict[str, list[float]] = {name: [] for name in jobs}
    for warming_up in [True] + [False] * rounds:
        for name, (galaxies, job) in jobs.items():
            started = time.perf_counter()
            job()
            seconds[name] += [] if warming_up else [(time.perf_counter() - started) / galaxies]
    for name, times in seconds.items():
        print(f"{name:<40}{1e3 * median(times):10.3f} ms each")
    return seconds


def judge(seconds: Mapping[str, list[float]], targets: Iterable[tuple[str, str, str]]) -> int:
    """Print each ratio beside its target, such as ">= 40" or "" for none. Returns 1 if any is missed."""
    missed = False
    for slow, fast, target in targets:
        ratio = median(a / b for a, b in zip(seconds[slow], seconds[fast], strict=True))
        met = not target or (ratio >= float(target[2:]) if target[0] == ">" else ratio <= float(target[2:]))
        print(
            f"{slow} / {fast}: {ratio:,.2f}"
            + (f" (target {target})" if target else "")
            + ("" if met else " MISSED")
        )
        missed |= not met
    return int(missed)
