"""What `gbflow threshold` shows and writes."""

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


def summary(split: CatalogueSplit, iterative: bool) -> dict[str, Any]:
    if not iterative:
        return split.summary()
    counts, foreground = split.iterative_subtraction()
    return split.summary() | {
        "iterative": {"n_resolved": int(counts.sum()), "foreground": foreground.tolist()}
    }


def understood(source: dict[str, Any], convention: str) -> TextTable:
    rows = [
        [name, c["column"], c["unit"], c["unit_from"] if c["unit"] else ""]
        for name, c in source["columns"].items()
    ]
    if not any("inclination" in name or name == "strain" for name in source["columns"]):
        rows.append(["inclination", "none: averaged", "", ""])
    if convention == "physical" and not source["sky"] and "strain" not in source["columns"]:
        rows.append(["sky position", "none: averaged", "", ""])
    if convention == "paper":
        label = f"{source['sky']} position, for the physical count"
        rows += [[label, column, unit, ""] for column, unit in source["sky_columns"].items()]
    unused = [column for column in source["unused"] if column not in source["sky_columns"]]
    rows += [["not used", ", ".join(unused), "", ""]] if unused else []
    return TextTable([f"{source['source']} ({source['format']})", "column", "unit", "unit from"], rows)


def verdict(split: CatalogueSplit) -> str:
    physical, paper = (split.by_convention[name] for name in ("physical", "paper"))
    low, high = 1e3 * split.problem.grid.edges[[0, -1]]
    return (
        f"From {low:g} to {high:g} mHz, LISA would see the {physical:,} of the physical convention; "
        f"the paper convention, with four times the confusion, resolves {paper:,}."
    )


def cross_checks(split: CatalogueSplit, iterative: bool) -> list[str]:
    lines = []
    if split.modulation is not None:
        sizes = ", ".join(f"{size:.3f}" for size in np.abs(split.modulation))
        lines.append(f"The foreground's annual harmonics 1 to 4 are {sizes} of its mean.")
    if iterative:
        lines.append(f"Iterative subtraction resolves {split.iterative_subtraction()[0].sum():,}.")
    if found := split.waveforms:
        lines.append(
            f"Subtracting waveforms resolves {found.n_resolved.sum():,}. The physical rule resolves "
            f"{found.n_by_rule:,} with the same angles, and {found.n_common:,} are common to both."
        )
    return lines


def counts(sources: list[dict[str, Any]]) -> TextTable:
    keys: tuple[str, ...] = "n_binaries", "n_below", "n_above", "n_resolved"
    header = ["table", "rows", "below the band", "above it", "resolved"]
    if any(source["n_skipped"] for source in sources):
        keys = (*keys, "n_skipped")
        header = [*header, "bad rows left out"]
    rows = [[source["source"], *(f"{source[key]:,}" for key in keys)] for source in sources]
    rows += (
        [["all", *(f"{sum(source[key] for source in sources):,}" for key in keys)]]
        if len(sources) > 1
        else []
    )
    return TextTable(header, rows)


def figure(split: CatalogueSplit, iterative: bool) -> Figure:
    """Each resolved binary at T h² R, so that its height above the foreground and the noise is its SNR²."""
    drawing = style.new_figure(9, 6.5)
    frequency = 1e3 * split.problem.grid.centres
    psd, count = drawing.subplots(2, sharex=True, height_ratios=(3, 1))
    everything = split.foreground + np.bincount(split.resolved_bins, split.resolved_psd, len(frequency))
    psd.plot(
        frequency,
        np.where(everything > 0, everything, np.nan),
        color="#bbbbbb",
        linewidth=1,
        label="all binaries",
    )
    label = f"{split.n_resolved.sum():,} resolved, at T h² R"
    dots = 1e3 * split.resolved["gbflow_frequency"], split.resolved_psd * split.problem._coherence
    psd.plot(
        *dots, ".", color="black", markersize=1.5 if len(dots[0]) > 500 else 4, label=label, rasterized=True
    )
    results = {"foreground": (split.n_resolved, split.foreground)}
    results |= {"iterative subtraction": split.iterative_subtraction()} if iterative else {}
    if found := split.waveforms:
        scale = CONVENTIONS[split.problem.convention] / CONVENTIONS["physical"]
        results["waveforms"] = found.n_resolved, scale * found.foreground
    for i, (name, (n_resolved, foreground)) in enumerate(results.items()):
        line: dict[str, Any] = {"color": style.colour(i + i // 2), "linewidth": 0.8 if i else 1.5}
        psd.plot(frequency, np.where(foreground > 0, foreground, np.nan), label=name, **line)
        count.stairs(n_resolved, 1e3 * split.problem.grid.edges, **line)
    psd.plot(frequency, split.noise_psd, "--", color=style.colour(2), label="instrument noise")
    psd.set(xscale="log", yscale="log", ylabel=style.PSD_LABEL)
    psd.set_title(style.convention_label(split.problem), loc="right", fontsize=9)
    psd.set_ylim(bottom=split.noise_psd.min() / 30)
    count.set(xlabel=style.FREQUENCY_LABEL, ylabel="resolved per bin")
    count.xaxis.set_major_formatter("{x:g}")
    count.xaxis.set_minor_formatter(lambda x, _: f"{x:g}" if f"{x:.0e}"[0] in "235" else "")
    drawing.legend(
        *psd.get_legend_handles_labels(), loc="outside upper center", ncols=5, frameon=False, fontsize=9
    )
    return drawing


def write(split: CatalogueSplit, folder: Path, iterative: bool, seed: int) -> None:
    spectrum, resolved, picture, described = (folder / name for name in FILES)
    columns = {"frequency": np.round(split.problem.grid.centres, 16), "foreground": split.foreground}
    columns |= {"noise": split.noise_psd, "psd": split.foreground + split.noise_psd}
    per_bin: dict[str, Any] = columns | {"snr_threshold": split.snr_threshold, "n_resolved": split.n_resolved}
    if iterative:
        per_bin |= zip(
            ("iterative_n_resolved", "iterative_foreground"), split.iterative_subtraction(), strict=True
        )
    if found := split.waveforms:
        per_bin |= {"waveforms_n_resolved": found.n_resolved, "waveforms_foreground": found.foreground}
        write_table(folder / WAVEFORM_FILES[0], found.resolved)
        found.write_residual(folder / WAVEFORM_FILES[1], seed=seed, force=True)
    write_table(spectrum, per_bin)
    write_table(resolved, split.resolved)
    style.save(figure(split, iterative), picture)
    write_json(described, summary(split, iterative) | {"problem": split.problem.to_dict()})
