"""The emulators that come with gbflow."""

from pathlib import Path

from gbflow.simulator.errors import InputError
from gbflow.simulator.outputs import PathLike

FOLDER = Path(__file__).parent / "models"
SHIPPED = "toy", "lisa"


def locate(name: PathLike) -> PathLike:
    """The file behind a shipped name. Anything else is a path, as is `./toy`."""
    if name in SHIPPED:
        return FOLDER / f"{name}.h5"
    if isinstance(name, str) and name.isidentifier() and not Path(name).exists():
        raise InputError(f"{name} does not exist, and is not a shipped emulator: {', '.join(SHIPPED)}")
    return name
