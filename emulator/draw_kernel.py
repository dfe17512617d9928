"""Draws from equation (Q) of docs/method.md: `BinLaw.quantile`, compiled, for only the chosen component."""

import math

import numpy as np

from gbflow.simulator.runtime.arrays import Floats, Singles

from . import law
from . import law_kernels as pieces
from .law_kernels import inverse_spline, kernel, quick_exp


@kernel
def draw(coefficients: Singles, variates: Floats, counts: Floats, ys: Floats) -> None:
    """Fill in N and y = ln(S / S_n), each (points, n, bins).

    `coefficients` has a row per point, bin and component. `variates`, (4, points, n, bins), holds a uniform
    number for the component, a normal for the count, a uniform for the atom and a normal for y.
    """
    n_points, n, n_bins = counts.shape
    components = len(coefficients) // (n_points * n_bins)
    second = pieces.second_spline(coefficients)
    count_knots = pieces.new_knots(coefficients)
    size_knots = pieces.new_knots(coefficients)
    for cell in range(n_points * n_bins):
        point, j = divmod(cell, n_bins)
        norm = pieces.log_weight_norm(coefficients, cell * components, components)
        below = 0.0
        for row in range(cell * components, (cell + 1) * components):
            is_last = row + 1 == (cell + 1) * components
            ready = False
            above = 2.0 if is_last else below + quick_exp(coefficients[row, pieces.LOGIT] - norm)
            centre, per_width = pieces.count_scale(coefficients, row)
            for i in range(n):
                if not below <= variates[0, point, i, j] < above:
                    continue
                if not ready:
                    pieces.fill_knots(coefficients, row, law.SCALARS, count_knots)
                    pieces.fill_knots(coefficients, row, second, size_knots)
                    ready = True
                t = centre + inverse_spline(count_knots, variates[1, point, i, j]) / per_width
                counts[point, i, j] = count = np.floor((max(t, 0.0) / 2) ** 2)
                surprise = pieces.soft_clip((2 * math.sqrt(count + 0.5) - centre) * per_width, law.CLIP)
                zero, location, log_scale, _ = pieces.foreground_law(coefficients, row, surprise)
                if variates[2, point, i, j] * (1 + quick_exp(-zero)) < 1:
                    ys[point, i, j] = -math.inf
                else:
                    ys[point, i, j] = location + quick_exp(log_scale) * inverse_spline(
                        size_knots, variates[3, point, i, j]
                    )
            below = above
