"""Data cards and model cards: a Markdown page and a picture beside the file they describe.

Fill the templates. Every value is escaped for the template's format, so text stays text.
"""

import json
import re
import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Any
from urllib.parse import quote

import jinja2
import numpy as np

from gbflow.simulator.io import storage
from gbflow.simulator.io.outputs import card_paths, latest, together, write_text
from gbflow.simulator.populations.registry import defaults_of
from gbflow.simulator.problem import Problem, differences
from gbflow.simulator.sets.training_set import TrainingSet

from . import emulator_figures, style
from .tables import parameter_table, validation_table

if TYPE_CHECKING:  # a data card should not wait for torch
    from gbflow.training.validation import Validation


class Verbatim(str):
    """Markdown that needs no escaping."""


def _escape_markdown(value: Any) -> str:
    if isinstance(value, Verbatim):
        return value
    # An underscore between letters is plain text already, and names read better without a backslash.
    return re.sub(r"([\\`*\[\]<>|&~$]|(?<!\w)_|_(?!\w))", r"\\\1", " ".join(str(value).splitlines()))


def _code_block(text: str) -> Verbatim:
    return Verbatim("\n".join(f"    {line}" for line in text.splitlines()))


def _markdown_table(table: Any) -> Verbatim:
    rows = [table.header, ["---"] * len(table.header), *table.rows]
    return Verbatim("\n".join(f"| {' | '.join(map(_escape_markdown, row))} |" for row in rows))


def render(template: str, **values: Any) -> str:
    is_html = template.endswith(".html")
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("gbflow.reports"),
        autoescape=is_html,
        finalize=None if is_html else _escape_markdown,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters.update(code=_code_block, table=_markdown_table, commas="{:,}".format)
    return environment.get_template(template).render(values)


_SUMMARY_CELLS = 1_000_000


def simulate_command(file: str, problem: Problem, metadata: dict[str, Any]) -> str:
    """The command that remakes a training set, with no need of the configuration file that made it."""
    words = ["gbflow", "simulate", "--out", file]
    for key in ("points", "realisations", "bins_per_point", "seed", "method", "device"):
        words += [] if metadata[key] is None else [f"--{key}", str(metadata[key])]
    if size := metadata.get("binaries_per_bin"):
        words += ["--binaries_per_bin", str(size)] + ["--errors"] * metadata.get("errors", False)
    if metadata.get("design", "even") != "even":
        words += ["--design", metadata["design"]]
    described = problem.to_dict()
    changed = differences(problem.to_dict(), Problem().to_dict())
    described["population"] = problem.population.describe(as_given=True)
    keys = [field.split(".")[0] for field, _, _ in changed]
    if defaults_of(described["population"]) != defaults_of("toy"):
        keys += ["grid", "convention"]
    for key in dict.fromkeys(keys):
        words += [f"--problem.{key}", json.dumps(described[key]).strip('"')]
    return shlex.join(words)


def train_command(file: str, metadata: dict[str, Any]) -> str:
    origin = metadata["training_set"]
    training = metadata["training"]
    flags = {"data.path": origin["file"], "out": file, "seed_everything": training["seed"]}
    flags |= {f"model.{key}": json.dumps(value).strip('"') for key, value in metadata["architecture"].items()}
    flags |= {"model.learning_rate": training["learning_rate"], "data.batch_size": training["batch_size"]}
    flags |= {"model.start_from": metadata["parent"]["name"]} if "parent" in metadata else {}
    flags |= {"model.only": training["only"]} if "only" in training else {}
    flags |= {"data.by_point": "true"} if training.get("by_point") else {}
    flags |= {"data.validation_fraction": origin["held_out_points"] / origin["points"]}
    flags |= {"trainer.max_epochs": -1, "trainer.max_steps": training["steps"]}
    flags |= {"trainer.devices": training["processes"]}
    return shlex.join(["gbflow", "train", "fit", *(f"--{key}={value}" for key, value in flags.items())])


def write_data_card(path: Path) -> Path:
    header = storage.read_header(path, "training set")
    columns = header.metadata["bins_per_point"] or header.problem.grid.n_bins
    cells = header.metadata["realisations"] * columns * (1 + header.metadata.get("binaries_per_bin", 0) // 8)
    sample = TrainingSet.load(path, max_points=max(_SUMMARY_CELLS // cells, 1))
    return _write_card(
        path,
        "data_card.md",
        header,
        emulator_figures.training_set_summary(sample),
        command=simulate_command(path.name, header.problem, header.metadata),
        columns=columns,
        summarised=len(sample.parameters),
        totals=np.quantile(sample.n_resolved.sum(axis=-1), [0.05, 0.5, 0.95]).astype(int).tolist(),
    )


def write_model_card(path: Path, validation: "Validation | None" = None) -> Path:
    header = storage.read_header(path, "emulator")
    runs = {path.name: header.metadata}
    commands = []
    if later := header.metadata.get("binaries"):
        runs = {later["parent"]["name"]: header.metadata} | {path.name: header.metadata | later}
    for file, run in runs.items():
        origin = run["training_set"]
        commands += [simulate_command(origin["file"], header.problem, origin), train_command(file, run)]
    return _write_card(
        path,
        "model_card.md",
        header,
        emulator_figures.loss_curves(header.metadata["history"]),
        command=" &&\n".join(commands),
        validation=validation,
        checks=validation and validation_table(validation),
        validate=shlex.join(["gbflow", "validate", path.name]),
    )


def _write_card(path: Path, template: str, header: storage.FileHeader, figure: Any, **values: Any) -> Path:
    card, picture = card_paths(path)
    values |= {
        "name": path.name,
        "megabytes": Path(latest(path)).stat().st_size / 1e6,
        "picture": Verbatim(quote(picture.name)),
    }
    with together([card, picture]):
        style.save(figure, picture)
        write_text(
            card, render(template, header=header, parameters=parameter_table(header.problem), **values)
        )
    return card
