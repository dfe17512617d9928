"""What a gbflow file holds, and how it was made.

Tables of text, shared by the terminal, the cards and the HTML report.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import h5py
import numpy as np
from rich import box
from rich.console import Console
from rich.table import Table as RichTable

from gbflow.simulator.detectors.errors import FDOT, POSITION, is_known
from gbflow.simulator.io import storage
from gbflow.simulator.physics import sky
from gbflow.simulator.problem import Problem
from gbflow.simulator.sets.training_set import ShardReader

if TYPE_CHECKING:  # `gbflow info` should not wait for torch
    from gbflow.inference.mcmc.chain import Chain
    from gbflow.training.validation import Validation


_WORST_BINARIES = 10


@dataclass(frozen=True)
class TextTable:
    header: list[str]
    rows: list[list[str]]

    def show(self, stderr: bool = False) -> None:
        table = RichTable(*self.header, box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
        for column in table.columns:
            column.overflow = "fold"
        for row in self.rows:
            table.add_row(*row)
        console = Console(stderr=stderr, markup=False, highlight=False, emoji=False)
        console.width = console.width if console.is_terminal else 200
        console.print(table, end="\n")
        console.print()


def parameter_table(problem: Problem) -> TextTable:
    settings = {name: str(prior) for name, prior in problem.priors.items()}
    settings |= {name: f"fixed at {value:g}" for name, value in problem.fixed.items()}
    return TextTable(
        ["parameter", "prior", "unit"], [[n, s, problem.parameters[n].unit] for n, s in settings.items()]
    )


def posterior_table(summaries: Mapping[str, Any], problem: Problem | None = None) -> TextTable:
    """Mean ± standard deviation per run, and any truth. With the problem, also units and meanings."""
    truth: dict[str, float] = next(
        (summary["truth"] for summary in summaries.values() if "truth" in summary), {}
    )
    rows = []
    for name in next(iter(summaries.values()))["parameters"]:
        known = [f"{truth[name]:g}" if name in truth else ""] if truth else []
        rows.append([name, *known, *(_measured(s["parameters"][name]) for s in summaries.values())])
    for name in next(iter(summaries.values()))["presence"]:
        row = next(row for row in rows if row[0] in (f"{name}_present", name))
        row[-len(summaries) :] = [f"probability {s['presence'][name]:.3f}" for s in summaries.values()]
    header = ["parameter", *(["truth"] if truth else []), *summaries]
    if problem:
        header += ["unit", "meaning"]
        for row in rows:
            parameter = problem.parameters[row[0]]
            row += [parameter.unit.replace("Msun", "M☉"), parameter.meaning]
    return TextTable(header, rows)


def check_table(summaries: Mapping[str, Any]) -> TextTable | None:
    """The p-value of each run's checks of the catalogue."""
    # `gbflow info` should not wait for torch.
    from gbflow.inference.diagnostics.posterior_predictive import CHECKS, LEAST_P, format_p, title

    def cell(check: Mapping[str, Any] | None) -> str:
        return format_p(check["p_value"]) + ", FAILS" * (check["p_value"] < LEAST_P) if check else ""

    rows = [
        [title(name), *(cell(s.get("checks", {}).get(name)) for s in summaries.values())] for name in CHECKS
    ]
    rows = [row for row in rows if any(row[1:])]
    return TextTable(["check of the catalogue", *summaries], rows) if rows else None


def convergence_table(summaries: Mapping[str, Any]) -> TextTable:
    rows = []
    for name, summary in summaries.items():
        ess, rhat = ([row[key] for row in summary["parameters"].values()] for key in ("ess", "rhat"))
        rows.append(
            [
                name,
                _yes(summary["converged"]),
                f"{max(rhat):.3f}",
                f"{min(ess):,.0f}",
                f"{summary['evaluations']:,}",
                f"{sum(summary['seconds'].values()):.1f}",
                f"{1e3 * summary['seconds_per_effective_sample']:,.1f}",
            ]
        )
    header = [
        "run",
        "converged",
        "worst R-hat",
        "least ESS",
        "evaluations",
        "seconds",
        "ms per effective sample",
    ]
    return TextTable(header, rows)


def shift_table(comparison: Mapping[str, Any]) -> TextTable:
    runs = {name: run["parameters"] for name, run in comparison["runs"].items()}
    baseline = runs.pop(comparison["baseline"])
    rows = [
        [
            name,
            *(f"{run[name]['shift']:+.2f} σ, width ×{run[name]['width_ratio']:.2f}" for run in runs.values()),
        ]
        for name in baseline
    ]
    return TextTable([f"against {comparison['baseline']}", *runs], rows)


def emulator_shift_table(summaries: Mapping[str, Any]) -> TextTable | None:
    checks = {n: s["emulator_check"] for n, s in summaries.items() if "shifts" in s.get("emulator_check", {})}
    if not checks:
        return None
    rows = [
        [
            name,
            *(f"{check['shifts'][name]:+.2f} ± {check['errors'][name]:.2f} σ" for check in checks.values()),
        ]
        for name in next(iter(checks.values()))["shifts"]
    ]
    return TextTable(["shift by the emulator's error", *checks], rows)


def integration_table(summaries: Mapping[str, Any]) -> TextTable | None:
    checks = {name: s["integration_check"] for name, s in summaries.items() if "integration_check" in s}
    if not checks:
        return None
    names = next(iter(checks.values()))["shifts"]
    rows = [[name, *(f"{check['shifts'][name]:+.2f} σ" for check in checks.values())] for name in names]
    return TextTable(["shift by the integration's error", *checks], rows)


def outlier_table(chain: "Chain") -> TextTable | None:
    """The binaries that fit worst."""
    if not chain.binaries:
        return None
    table = chain._binary_table() | chain.observation.resolved
    value, error = (table.get(name, np.full(len(table["name"]), np.nan)) for name in FDOT)
    known = is_known(table, POSITION)
    longitude, latitude = np.degrees(
        sky.galactic_angles({name: table.get(name, 0 * known) for name in sky.SKY})
    )
    rows = [
        [
            str(table["name"][i]),
            f"{table['outlier_probability'][i]:.2g}",
            f"{1e3 * table['frequency'][i]:.5f}",
            f"{table['strain'][i]:.2e}",
            f"{value[i]:.2e} ± {error[i]:.1e}" if np.isfinite(value[i]) else "",
            f"{longitude[i]:.1f}, {latitude[i]:+.1f}" if known[i] else "",
        ]
        for i in np.argsort(-table["outlier_probability"], kind="stable")[:_WORST_BINARIES]
    ]
    return TextTable(
        ["binary", "chance of an outlier", "f [mHz]", "strain", "ḟ [Hz/s]", "Galactic l, b [°]"], rows
    )


def show_comparison(comparison: Mapping[str, Any]) -> None:
    posterior_table(comparison["runs"]).show()
    if len(comparison["runs"]) > 1:
        shift_table(comparison).show()
    for table in (check_table, emulator_shift_table, integration_table):
        if shifts := table(comparison["runs"]):
            shifts.show()
    convergence_table(comparison["runs"]).show()


_STATISTICS = {
    "total_count_offset": "total count: offset [σ]",
    "total_count_width_ratio": "total count: width ratio − 1",
    "bin_count_offset": "count per bin: offset [σ]",
    "bin_count_width_ratio": "count per bin: width ratio − 1",
    "bin_spectrum_offset": "ln(S + S_n) per bin: offset [σ]",
    "bin_spectrum_width_ratio": "ln(S + S_n) per bin: width ratio − 1",
    "bin_zero_fraction_difference": "share with S = 0 per bin: difference",
    "pit_count": "PIT of the count: distance from uniform",
    "pit_foreground": "PIT of the foreground: distance from uniform",
    "pit_total": "PIT of the total count: distance from uniform",
    "classifier": "classifier: accuracy − 0.5",
    "binary_classifier": "classifier of resolved binaries: accuracy − 0.5",
}
_QUANTILES = {
    "median": "median",
    "q95": "95th percentile",
    "q99": "99th percentile",
    "worst_bin": "worst bin's median",
    "value": "",
}


def validation_table(validation: "Validation") -> TextTable:
    rows = [
        [
            _STATISTICS[check.statistic],
            _QUANTILES[check.quantile],
            f"{check.value:.3f}",
            *("none" if math.isnan(x) else f"{x:.3f}" for x in (check.floor, check.limit)),
            _yes(check.passed),
        ]
        for check in validation.checks
    ]
    rows += [
        [_STATISTICS[name], "", "nothing to compare", "", "", ""]
        for name in sorted(validation.measured.uncompared)
    ]
    return TextTable(["absolute value of", "at the", "measured", "noise floor", "limit", "passes"], rows)


def calibration_table(summary: Mapping[str, Any], galaxies: int) -> TextTable:
    levels = [float(level) for level in next(iter(summary.values()))["coverage"]]
    rows = [
        [
            name,
            *(f"{share:.1%}" for share in row["coverage"].values()),
            f"{row['pull_mean']:+.2f}",
            f"{row['pull_std']:.2f}",
            f"{min(row['p_values'].values()):.2g}",
            _yes(row["passed"]),
        ]
        for name, row in summary.items()
    ]
    covers = [f"{level:.0%} covers (±{math.sqrt(level * (1 - level) / galaxies):.1%})" for level in levels]
    return TextTable(["parameter", *covers, "mean pull", "spread", "least p-value", "passes"], rows)


def _yes(good: bool) -> str:
    return "yes" if good else "NO"


def _measured(row: Mapping[str, float]) -> str:
    if row["std"] >= 1000:
        power = math.floor(math.log10(max(abs(row["mean"]), row["std"])))
        return f"({_measured({name: row[name] / 10**power for name in ('mean', 'std')})})e+{power:02}"
    digits = max(1 - math.floor(math.log10(row["std"])), 0) if row["std"] > 0 else 6
    return f"{row['mean']:.{digits}f} ± {row['std']:.{digits}f}"


def describe(path: Path) -> dict[str, Any]:
    """The header and the datasets' shapes. Every dataset is read, so that its checksum is tested."""
    shapes = {}
    if path.is_dir():  # a run's folder
        path = next((path / name for name in ("checkpoint.h5", "chain.h5") if (path / name).exists()), path)

    def visit(name: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset):
            shapes[name] = list(item.shape)
            if item.fletcher32:
                item[()]

    with storage.read(path) as (file, header):
        file.visititems(visit)
        if header.kind == "training set":
            shards = ShardReader(file, header)
            shards.require_finished()
            for index in range(shards.n_shards):
                shards.read(index)
    return vars(header) | {"problem": header.problem.to_dict(), "datasets": shapes}


def description_tables(description: dict[str, Any]) -> list[TextTable]:
    problem = Problem.from_dict(description["problem"])
    facts = {key: description[key] for key in ("format_version", "gbflow_version")}
    facts |= {
        "population": problem.population_name,
        "convention": problem.convention,
        "fixed_total": problem.fixed_total,
    }
    detector = problem.detector
    mission = f"{detector.name}, {detector.years:g} years, arms of {detector.arm_length:g} m"
    facts |= {"grid": problem.grid, "detector": mission} | description["metadata"]
    if history := facts.pop("history", None):
        facts["last epoch"] = history[-1]
    if later := facts.pop("binaries", None):
        facts["resolved binaries' flow"] = {key: value for key, value in later.items() if key != "history"}
    return [
        TextTable(["kind", description["kind"]], [[key, _text(value)] for key, value in facts.items()]),
        parameter_table(problem),
        TextTable(
            ["dataset", "shape"], [[k, " × ".join(map(str, v))] for k, v in description["datasets"].items()]
        ),
    ]


def _text(value: Any) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{key} {_text(item)}" for key, item in value.items())
    return f"{value:g}" if isinstance(value, float) else str(value)
