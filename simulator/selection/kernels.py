"""Equation (S) of docs/method.md, without a sort. Each binary enters as the PSD that it adds to its bin.

Its *margin* is what it is judged by: that PSD, times (ρ / (ρ - n))² if the threshold is soft.
Two facts replace the ordering:

- Adding binaries never resolves one that was unresolved. So any margin below
  ratio × (noise + foreground so far) joins the foreground at once, and input can stream.
- A binary that passes against *all* the others left is resolved wherever it would sort.
  So the loud ones peel off from the top, many at a time.
"""

import numba
import numpy as np
from numpy import float32, uint32, uint64

from ..runtime.arrays import Floats, Ints, Singles
from ..runtime.compiled import CACHE, inline, minus_log, normal_quantile, unit_float

kernel = numba.njit(cache=CACHE, nogil=True, error_model="numpy")

OFFSET = "snr_offset"
"""The column of each resolved binary's n, under a soft threshold."""
LEAST_THRESHOLD = 1e-9
"""As a share of ρ. It stands for the threshold of a binary whose n alone reaches ρ."""


@inline
def boost_at(lower: float32, upper: float32, softness: float32) -> float32:
    """`Selection.detection_statistic` per unit PSD, for the offset with these two tail probabilities."""
    depth = minus_log(max(float32(4) * lower * upper, float32(2e-10)))
    share = max(float32(1) - softness * normal_quantile(lower - upper, depth), float32(LEAST_THRESHOLD))
    return float32(1) / (share * share)


@inline
def random_boost(word: uint32, softness: float32) -> float32:
    return boost_at(unit_float(word), unit_float(uint32(~word)), softness)


@numba.njit(cache=CACHE, nogil=True, fastmath={"reassoc", "nsz"})
def beneath(margin: Floats, psd: Floats, ceiling: float) -> tuple[float, int, float]:
    """The summed PSD, the number and the largest margin of those whose margin is below `ceiling`."""
    # Non-negative floats order like their bits, and LLVM vectorises an integer maximum.
    bits = margin.view(np.int64)
    total = 0.0
    count = 0
    top = 0
    for i in range(len(margin)):
        inside = margin[i] < ceiling
        total += psd[i] * inside
        count += inside
        top = max(top, bits[i] * inside)
    return total, count, np.int64(top).view(np.float64)


@kernel
def peel(margin: Floats, psd: Floats, floor: float, ratio: float) -> tuple[float, float]:
    """Split one bin's binaries, which lie on `floor` (noise plus known foreground).

    Returns the margin from which they are resolved, and the summed PSD of those below it.
    Every sum is taken afresh: subtracting a loud source from a total would lose the rest.
    """
    cut = np.inf
    total, count, top = beneath(margin, psd, cut)
    while count:
        bar = ratio * (floor + total)
        if top < bar:
            # Nothing passes against the whole sum, but the loudest is not its own confusion.
            fainter, n_fainter, _ = beneath(margin, psd, top)
            its_equals = (total - fainter) * (1 - 1 / (count - n_fainter))
            if top < ratio * (floor + fainter + its_equals):
                break
        cut = min(bar, top)
        total, count, top = beneath(margin, psd, cut)
    return cut, total


@numba.njit(cache=CACHE, nogil=True, fastmath={"reassoc", "nsz"})
def _sum_faint(margin: Singles, psd: Singles, cut: float32) -> float:
    total = 0.0
    for i in range(len(psd)):
        value = psd[i]
        total += np.float64(value if margin[i] < cut else float32(0))
    return total


@kernel
def _keep_loud(margin: Floats, psd: Floats, cut: float, loud: Floats, count: int) -> int:
    """Append those at or above `cut` to the first `count` of `loud`, with no branch to mispredict."""
    end = uint64(count)
    for i in range(len(psd)):
        value = margin[i]
        loud[1, end] = psd[i]
        loud[0, end] = value
        end += uint64(value >= cut)
    return int(end)


@kernel
def absorb(
    margin: Singles, psd: Singles, noise: float, ratio: float, state: tuple[Floats, int, float], is_last: bool
) -> tuple[Floats, int, float]:
    """Add a chunk of a bin's binaries to its `state`.

    That is the margins and PSDs of those that may be resolved, (2, room), their number, and the foreground.
    The room must be at least four chunks.
    """
    loud, count, faint = state
    # Rounded down, so that no binary is called faint that the exact cut would keep.
    surely_faint = float32(ratio * (noise + faint) * (1 - 1e-6))
    faint += _sum_faint(margin, psd, surely_faint)
    count = _keep_loud(margin, psd, surely_faint, loud, count)
    if 4 * count > 3 * loud.shape[1] or is_last:
        cut, unresolved = peel(loud[0, :count], loud[1, :count], noise + faint, ratio)
        faint += unresolved
        count = _keep_loud(loud[0, :count], loud[1, :count], cut, loud, 0)
        if 2 * count > loud.shape[1]:
            loud = np.concatenate((loud, loud), axis=1)
    return loud, count, faint


@kernel
def sift(
    frequency: Floats,
    strain: Floats,
    offsets: Floats,
    edges: Floats,
    per_bin: Floats,
    foreground: Floats,
) -> tuple[Ints, Ints, Floats]:
    """Add the surely unresolved binaries to `foreground`; return row, bin and PSD of the others.

    `per_bin` has rows of PSD per h², noise, ratio and ρ.
    """
    rows = np.empty(len(frequency), np.int64)
    bins = np.empty(len(frequency), np.int64)
    psds = np.empty(len(frequency))
    gain, noise, ratio, snr_threshold = per_bin[0], per_bin[1], per_bin[2], per_bin[3]
    n_bins = len(gain)
    count = 0
    per_hertz = n_bins / (edges[-1] - edges[0])
    for i in range(len(frequency)):
        f = frequency[i]
        if not edges[0] < f <= edges[-1]:
            continue
        j = min(int((f - edges[0]) * per_hertz), n_bins - 1)
        j += int(f > edges[j + 1]) - int(f <= edges[j])
        psd = strain[i] ** 2 * gain[j]
        share = max(1 - offsets[i] / snr_threshold[j], LEAST_THRESHOLD)
        if psd < share**2 * ratio[j] * (noise[j] + foreground[j]):
            foreground[j] += psd
        else:
            rows[count] = i
            bins[count] = j
            psds[count] = psd
            count += 1
    return rows[:count], bins[:count], psds[:count]


@kernel
def settle(
    bins: Ints, margin: Floats, psd: Floats, noise: Floats, ratio: Floats, foreground: Floats
) -> Floats:
    """Peel every bin, add the unresolved binaries to `foreground`, and return the cut per bin."""
    ends = np.zeros(len(noise) + 1, np.int64)
    for j in bins:
        ends[j + 1] += 1
    for j in range(len(noise)):
        ends[j + 1] += ends[j]
    grouped = np.empty((2, len(psd)))
    for i in range(len(psd)):
        grouped[0, ends[bins[i]]] = margin[i]
        grouped[1, ends[bins[i]]] = psd[i]
        ends[bins[i]] += 1

    cuts = np.empty_like(noise)
    start = 0
    for j in range(len(noise)):
        own = slice(start, ends[j])
        cuts[j], unresolved = peel(grouped[0, own], grouped[1, own], noise[j] + foreground[j], ratio[j])
        foreground[j] += unresolved
        start = ends[j]
    return cuts
