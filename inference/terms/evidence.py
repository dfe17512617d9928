"""A bin's *evidence*: all that depends on its level ℓ = ln(1 + S / S_n) but the emulator's own law.

It is a log-normal measurement of ℓ, and perhaps Whittle modes and a table of the resolved binaries' term.
It has one peak.
"""

import math
from typing import Any

import numpy as np

from gbflow.emulator.law_kernels import kernel
from gbflow.simulator.runtime.arrays import Floats

GAPS = 16
HIGHEST_LEVEL = 40.0
EXTRA = np.dtype(
    [("ceiling", np.float64), ("first_mode", np.int64), ("last_mode", np.int64)]
    + [(name, np.float64, GAPS) for name in ("gaps", "table")]
)
"""All beyond the measurement. Above the ceiling a resolved binary would fail. The table holds their term at
rising gaps beneath it, and is unused if its last gap is 0."""


@kernel
def evidence(level: float, measured: tuple[float, float], bin_: Any, modes: Floats) -> float:
    """`measured` is the level that the spectrum gives, and its precision, which may be 0."""
    value = -0.5 * measured[1] * (level - measured[0]) ** 2
    if bin_.last_mode > bin_.first_mode:
        share = math.expm1(level)
        for i in range(bin_.first_mode, bin_.last_mode):
            variance = 1 + modes[i, 2] * share
            value -= modes[i, 0] * math.log(variance) + modes[i, 1] / variance
    if bin_.gaps[GAPS - 1] > 0:  # the cubic through the four nearest entries
        gap = bin_.ceiling - level
        first = 0
        while first < GAPS - 4 and bin_.gaps[first + 2] < gap:
            first += 1
        for i in range(first, first + 4):
            above = below = 1.0
            for k in range(first, first + 4):
                if k != i:
                    above = above * (gap - bin_.gaps[k])
                    below = below * (bin_.gaps[i] - bin_.gaps[k])
            value += bin_.table[i] * above / below
    return value


@kernel
def peak_of(measured: tuple[float, float], bin_: Any, modes: Floats) -> tuple[float, float]:
    """The level that the evidence favours, by golden section, and the evidence there."""
    low = 0.0
    high = bin_.ceiling
    share = (3 - math.sqrt(5)) / 2
    inner = share * high
    best = evidence(inner, measured, bin_, modes)
    while high - low > 1e-4:
        trial = inner + share * (high - inner if high - inner > inner - low else low - inner)
        value = evidence(trial, measured, bin_, modes)
        if value > best:
            inner, trial, best = trial, inner, value
        low, high = (low, trial) if trial > inner else (trial, high)
    return inner, best
