"""Thresholding without a sort. Each binary enters as the PSD that it adds to its bin.

Two facts replace the ordering:

- Adding binaries never resolves one that was unresolved. So whatever is fainter than
  ratio × (noise + foreground so far) joins the foreground at once, and input can stream.
- A binary that passes against *all* the others left is resolved wherever it would sort.
  So the loud ones peel off from the top, many at a time.
"""

import numba
import numpy as np

from .arrays import Floats, Ints

kernel = numba.njit(cache=True, nogil=True, error_model="numpy")


@numba.njit(cache=True, nogil=True, fastmath={"reassoc", "nsz"})
def _beneath(psd: Floats, ceiling: float) -> tuple[float, int, float]:
    """Sum, number and largest of the values below `ceiling`."""
    # Non-negative floats order like their bits, and LLVM vectorises an integer maximum.
    bits = psd.view(np.int64)
    total, count, top = 0.0, 0, 0
    for i in range(len(psd)):
        inside = psd[i] < ceiling
        total += psd[i] if inside else 0.0
        count += inside
        top = max(top, bits[i] * inside)
    return total, count, np.int64(top).view(np.float64)


@kernel
def peel(psd: Floats, floor: float, ratio: float) -> tuple[float, float]:
    """Split one bin's binaries, which lie on `floor` (noise plus known foreground).

    Returns the cut at and above which they are resolved, and the summed PSD of those below it.
    Every sum is taken afresh: subtracting a loud source from a total would lose the rest.
    """
    cut = np.inf
    total, count, top = _beneath(psd, cut)
    while count:
        bar = ratio * (floor + total)
        if top < bar:
            # Nothing passes against the whole sum, but the loudest is not its own confusion.
            fainter, n_fainter, _ = _beneath(psd, top)
            if top < ratio * (floor + fainter + (count - n_fainter - 1) * top):
                break
        cut = min(bar, top)
        total, count, top = _beneath(psd, cut)
    return cut, total


@kernel
def sift(
    frequency: Floats,
    strain: Floats,
    edges: Floats,
    gain: Floats,
    noise: Floats,
    ratio: Floats,
    foreground: Floats,
) -> tuple[Ints, Ints, Floats]:
    """Add the surely unresolved binaries to `foreground`; return row, bin and PSD of the others."""
    rows, bins = np.empty(len(frequency), np.int64), np.empty(len(frequency), np.int64)
    psds = np.empty(len(frequency))
    n_bins, count = len(gain), 0
    per_hertz = n_bins / (edges[-1] - edges[0])
    for i in range(len(frequency)):
        f = frequency[i]
        if not edges[0] < f <= edges[-1]:
            continue
        j = min(int((f - edges[0]) * per_hertz), n_bins - 1)
        j += int(f > edges[j + 1]) - int(f <= edges[j])
        psd = strain[i] ** 2 * gain[j]
        if psd < ratio[j] * (noise[j] + foreground[j]):
            foreground[j] += psd
        else:
            rows[count], bins[count], psds[count] = i, j, psd
            count += 1
    return rows[:count], bins[:count], psds[:count]


@kernel
def settle(bins: Ints, psd: Floats, noise: Floats, ratio: Floats, foreground: Floats) -> Floats:
    """Peel every bin, add the unresolved binaries to `foreground`, and return the cut per bin."""
    ends = np.zeros(len(noise) + 1, np.int64)
    for j in bins:
        ends[j + 1] += 1
    for j in range(len(noise)):
        ends[j + 1] += ends[j]
    grouped = np.empty_like(psd)
    for i in range(len(psd)):
        grouped[ends[bins[i]]] = psd[i]
        ends[bins[i]] += 1

    cuts, start = np.empty_like(noise), 0
    for j in range(len(noise)):
        cuts[j], unresolved = peel(grouped[start : ends[j]], noise[j] + foreground[j], ratio[j])
        foreground[j] += unresolved
        start = ends[j]
    return cuts
