"""What all figures share: colours, labels, and how they are saved."""

import base64
import io
import math
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gbflow.simulator.io.outputs import PICTURE_MARK, atomic
from gbflow.simulator.problem import Problem

COLOURS = (
    "#0072b2",
    "#d55e00",
    "#009e73",
    "#cc79a7",
    "#e69f00",
    "#56b4e9",
)  # Okabe and Ito's, for colour-blind readers
GREY, BAND = "#666666", "#d9d9d9"
PSD_LABEL = "PSD [1/Hz]"
FREQUENCY_LABEL = "frequency [mHz]"
DPI = 110


def colour(index: int) -> str:
    return COLOURS[index % len(COLOURS)]


def literal(text: str) -> str:
    """A user's text, kept from being read as mathematics or as a hidden legend entry."""
    return (" " if text.startswith("_") else "") + text.replace("$", r"\$")


def with_unit(name: str, unit: str) -> str:
    unit = r"M$_\odot$" if unit == "Msun" else unit
    return f"{name} [{unit}]" if unit else name


def convention_label(problem: Problem) -> str:
    return f"{problem.convention} convention"


def parameter_labels(problem: Problem) -> list[str]:
    return [with_unit(name, problem.parameters[name].unit) for name in problem.priors]


def logarithmic_x(axes: Axes, label: str) -> None:
    """A logarithmic axis with plain numbers, at as many places in each decade as there is room for."""

    def minor_label(x: float, _: float) -> str:
        decades = math.log10(axes.get_xlim()[1] / axes.get_xlim()[0])
        return f"{x:g}" if decades < 0.7 or f"{x:.0e}"[0] in ("25" if decades < 2.2 else "") else ""

    axes.set(xscale="log", xlabel=label)
    axes.xaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_minor_formatter(minor_label)


def new_figure(width: float, height: float) -> Figure:
    """A figure that pyplot does not know of, so that it needs no screen and leaks no memory."""
    return Figure(figsize=(width, height), layout="constrained")


def png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=DPI, facecolor="white", metadata={"Software": PICTURE_MARK})
    return buffer.getvalue()


def save(figure: Figure, path: Path) -> None:
    with atomic(path) as scratch:
        scratch.write_bytes(png(figure))


def data_url(picture: bytes) -> str:
    return "data:image/png;base64," + base64.b64encode(picture).decode()
