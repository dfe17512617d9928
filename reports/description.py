"""What a gbflow file holds, and how it was made."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

import h5py

from gbflow.simulator.files import storage
from gbflow.simulator.problem import Problem
from gbflow.simulator.sets.training_set import ShardReader

from .tables import Table, parameter_table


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


def description_tables(description: dict[str, Any]) -> list[Table]:
    problem = Problem.from_dict(description["problem"])
    facts = {key: description[key] for key in ("format_version", "gbflow_version")}
    facts |= {
        "population": problem.population_name,
        "convention": problem.convention,
        "fixed_total": problem.fixed_total,
    }
    facts |= {"grid": problem.grid, "detector": asdict(problem.detector)} | description["metadata"]
    if history := facts.pop("history", None):
        facts["last epoch"] = history[-1]
    if later := facts.pop("binaries", None):
        facts["resolved binaries' flow"] = {key: value for key, value in later.items() if key != "history"}
    return [
        Table(["kind", description["kind"]], [[key, _text(value)] for key, value in facts.items()]),
        parameter_table(problem),
        Table(
            ["dataset", "shape"], [[k, " × ".join(map(str, v))] for k, v in description["datasets"].items()]
        ),
    ]


def _text(value: Any) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{key} {_text(item)}" for key, item in value.items())
    return f"{value:g}" if isinstance(value, float) else str(value)
