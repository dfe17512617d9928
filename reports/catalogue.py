"""What `gbflow threshold` prints, draws and writes about a thresholded catalogue."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from gbflow.simulator import CatalogueSplit
from gbflow.simulator.io.outputs import write_json
from gbflow.simulator.io.tables import write_table
from gbflow.simulator.physics.sky import CONVENTIONS

from . import style
from .tables import TextTable

FILES = "foreground.csv", "resolved.csv", "threshold.png", "summary.json"
WAVEFORM_FILES = "subtracted.csv", "residual.h5"
_COUNTS = {"n_binaries": "rows", "n_below": "below the band", "n_above": "above it", "n_resolved": "resolved"}


class ThresholdReport:
    """The presentation of a thresholded catalogue, with its cross-checks.

    Args:
        result: The result of `threshold_catalogue`, with the counts in both conventions.
        iterative: Also run iterative subtraction, as a cross-check.

    Attributes:
        summary: The contents of `summary.json`, apart from the problem.
    """

    def __init__(self, result: CatalogueSplit, iterative: bool) -> None:
        self.result = result
        self.summary = result.summary()
        self._cross_checks: dict[str, Any] = {}  # each one's resolved count and foreground per bin
        if iterative:
            counts, foreground = self._cross_checks["iterative"] = result.iterative_subtraction()
            self.summary["iterative"] = {"n_resolved": int(counts.sum()), "foreground": foreground.tolist()}
        if result.waveforms:
            self._cross_checks["waveforms"] = result.waveforms.n_resolved, result.waveforms.foreground

    def tables(self) -> Iterator[TextTable]:
        """Yield a table of how each file's columns were read, and then one that counts the files' rows."""
        sources = self.result.sources
        yield from (_column_table(source, self.result.problem.convention) for source in sources)
        has_skipped = any(source["n_skipped"] for source in sources)
        titles = _COUNTS | ({"n_skipped": "bad rows left out"} if has_skipped else {})
        if len(sources) > 1:
            sources = [
                *sources,
                {"source": "all"} | {key: sum(own[key] for own in sources) for key in titles},
            ]
        rows = [[source["source"], *(f"{source[key]:,}" for key in titles)] for source in sources]
        yield TextTable(["table", *titles.values()], rows)

    def sentences(self) -> Iterator[str]:
        """Yield the result and its cross-checks in words."""
        result, summary = self.result, self.summary
        grid, convention = result.problem.grid, result.problem.convention
        low, high = 1e3 * grid.edges[[0, -1]]
        physical, paper = (result.by_convention[name] for name in ("physical", "paper"))
        yield f"{summary['n_resolved']:,} of {summary['n_binaries']:,} binaries are resolved, on {grid}."
        yield f"That, like all outputs, is in the {convention} convention (--problem.convention)."
        yield f"From {low:g} to {high:g} mHz, a detector sees the {physical:,} of the physical convention."
        yield f"The paper convention, which has four times the confusion noise, resolves {paper:,}."
        if n_above := summary["n_above"]:
            yield f"Neither counts the {n_above:,} above that band; raise --problem.grid.f_max for them."
        if result.modulation is not None:
            sizes = ", ".join(f"{size:.3f}" for size in np.abs(result.modulation))
            yield f"The foreground's annual harmonics 1 to 4 are {sizes} of its mean."
        if "iterative" in summary:
            yield f"Iterative subtraction resolves {summary['iterative']['n_resolved']:,}."
        if found := result.waveforms:
            yield f"Subtracting waveforms resolves {found.n_resolved.sum():,}."
            yield f"With the same angles, the physical convention resolves {found.n_by_rule:,}."
            yield f"Of these, {found.n_common:,} are common to both."

    def figure(self) -> Figure:
        """Plot the spectra and the counts.

        Each resolved binary is drawn at T h² R, so its height above the foreground and the noise is its SNR².
        """
        result, problem = self.result, self.result.problem
        figure = style.new_figure(9, 6.5)
        psd, count = figure.subplots(2, sharex=True, height_ratios=(3, 1))
        frequency = 1e3 * problem.grid.centres
        total = result.foreground + np.bincount(result.resolved_bins, result.resolved_psd, len(frequency))
        psd.plot(frequency, np.where(total > 0, total, np.nan), color="#bbbbbb", lw=1, label="all binaries")
        x, y = 1e3 * result.resolved["gbflow_frequency"], result.resolved_psd * problem._coherence
        label = f"{result.n_resolved.sum():,} resolved, at T h² R"
        psd.plot(x, y, ".k", ms=1.5 if len(x) > 500 else 4, label=label, rasterized=True)
        curves = {"foreground": (result.n_resolved, result.foreground)} | self._cross_checks
        for i, (name, (n_resolved, foreground)) in enumerate(curves.items()):
            if name == "waveforms":  # these are always in the physical convention
                foreground = foreground * CONVENTIONS[problem.convention] / CONVENTIONS["physical"]
            line: dict[str, Any] = {"color": style.colour(i + i // 2), "linewidth": 0.8 if i else 1.5}
            psd.plot(frequency, np.where(foreground > 0, foreground, np.nan), label=name, **line)
            count.stairs(n_resolved, 1e3 * problem.grid.edges, **line)
        psd.plot(frequency, result.noise_psd, "--", color=style.colour(2), label="instrument noise")
        psd.set(yscale="log", ylabel=style.PSD_LABEL)
        psd.set_title(f"{problem.convention} convention", loc="right", fontsize=9)
        psd.set_ylim(bottom=result.noise_psd.min() / 30)
        count.set_ylabel("resolved per bin")
        style.logarithmic_x(count)
        style.legend_above(figure, ncols=5, fontsize=9)
        return figure

    def write(self, folder: Path, seed: int) -> None:
        """Write `FILES`, and `WAVEFORM_FILES` if they apply. `seed` draws the residual's noise."""
        result = self.result
        per_bin = {"frequency": np.round(result.problem.grid.centres, 16), "foreground": result.foreground}
        per_bin |= {"noise": result.noise_psd, "psd": result.foreground + result.noise_psd}
        columns = per_bin | {"snr_threshold": result.snr_threshold, "n_resolved": result.n_resolved}
        for name, (n_resolved, foreground) in self._cross_checks.items():
            columns |= {f"{name}_n_resolved": n_resolved, f"{name}_foreground": foreground}
        if result.waveforms:
            write_table(folder / "subtracted.csv", result.waveforms.resolved)
            result.waveforms.write_residual(folder / "residual.h5", seed=seed, force=True)
        write_table(folder / "foreground.csv", columns)
        write_table(folder / "resolved.csv", result.resolved)
        style.save(self.figure(), folder / "threshold.png")
        write_json(folder / "summary.json", self.summary | {"problem": result.problem.to_dict()})


def _column_table(source: dict[str, Any], convention: str) -> TextTable:
    """List the column and the unit that each quantity was read from, and what was missing or unused."""
    columns = source["columns"]
    rows = [
        [name, c["column"], c["unit"], c["unit_from"] if c["unit"] else ""] for name, c in columns.items()
    ]
    if not any("inclination" in name or name == "strain" for name in columns):
        rows.append(["inclination", "none: averaged", "", ""])
    if convention == "physical" and not source["sky"] and "strain" not in columns:
        rows.append(["sky position", "none: averaged", "", ""])
    if convention == "paper":
        label = f"{source['sky']} position, for the physical count"
        rows += [[label, column, unit, ""] for column, unit in source["sky_columns"].items()]
    if unused := [column for column in source["unused"] if column not in source["sky_columns"]]:
        rows.append(["not used", ", ".join(unused), "", ""])
    return TextTable([f"{source['source']} ({source['format']})", "column", "unit", "unit from"], rows)
