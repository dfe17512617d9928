"""How much do measurement errors widen a Milky Way's posterior, and how far does ignoring them bias it?

usage: python -m benchmarks.errors.cost FIGURE.png

Ignoring them means taking each measured value as exact, and leaving out any ḟ that radiation cannot give.
"""

import sys
from dataclasses import replace
from pathlib import Path

import numpy as np

from gbflow.inference import Likelihood, Observation, SamplerSettings, observe
from gbflow.inference.mcmc.run import sample_in_memory
from gbflow.reports import style
from gbflow.simulator import Problem, waveform

CHIRP_MASSES = 0.131, 1.21
WINDOW = 6
"""In σ. What lies beyond is drawn at the edge, with its offset."""


def as_exact(data: Observation) -> Observation:
    table = dict(data.resolved)
    least, most = (
        waveform.frequency_derivative({"frequency": data.frequency, "chirp_mass": mass})
        for mass in CHIRP_MASSES
    )
    value = table["frequency_derivative"]
    table["frequency_derivative"] = np.where((value > least) & (value < most), value, np.nan)
    return replace(
        data, resolved=table | {name: 0 * table[name] for name in table if name.endswith("_error")}
    )


def main(path: Path) -> None:
    problem = Problem("milky_way")
    measured = observe(problem=problem, errors=True)
    data = {
        "true values": observe(problem=problem),
        "with errors": measured,
        "errors ignored": as_exact(measured),
    }
    samples = {
        name: sample_in_memory(Likelihood(own), SamplerSettings(), 0).flat for name, own in data.items()
    }
    truth = problem.stack(problem.complete())
    unit = samples["with errors"].std(axis=0)

    figure = style.new_figure(8, 5)
    axes = figure.subplots()
    rows = np.arange(len(truth))
    for i, (name, own) in enumerate(samples.items()):
        offsets = (own.mean(axis=0) - truth) / unit
        widths = own.std(axis=0) / unit
        print(f"{name}: offsets {offsets.round(1)}, widths {widths.round(2)}")
        heights = rows + 0.24 * (i - 1)
        is_shown = np.abs(offsets) < WINDOW - 1
        look = {"color": style.colour(i), "markersize": 5}
        axes.errorbar(offsets[is_shown], heights[is_shown], None, widths[is_shown], "o", label=name, **look)
        for offset, height in zip(offsets[~is_shown], heights[~is_shown], strict=True):
            side = np.sign(offset)
            axes.plot(side * (WINDOW - 0.15), height, ">" if side > 0 else "<", **look)
            text = f"{offset:+.0f} σ".replace("-", "−")
            axes.text(side * (WINDOW - 0.35), height, text, ha="right" if side > 0 else "left", va="center")
    axes.axvline(0, color=style.GREY, linewidth=1, zorder=0)
    axes.set_yticks(rows, list(problem.priors))
    axes.set(xlim=(-WINDOW, WINDOW), ylim=(len(rows) - 0.5, -0.5))
    axes.set_xlabel("posterior mean ± σ, less the truth, in the σ of the run with errors")
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    style.save(figure, path)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
