"""The emulators that come with gbflow."""

from pathlib import Path

from gbflow.simulator.files.outputs import PathLike, protect
from gbflow.simulator.runtime.errors import InputError

FOLDER = Path(__file__).parent / "models"
SHIPPED = "toy", "milky_way", "lisa"


def locate(name: PathLike) -> PathLike:
    """The file behind a shipped name. Anything else is a path, as is `./toy`."""
    if name in SHIPPED:
        protect(path := FOLDER / f"{name}.h5")
        return path
    if isinstance(name, str) and name.isidentifier() and not Path(name).exists():
        raise InputError(f"{name} does not exist, and is not a shipped emulator: {', '.join(SHIPPED)}")
    return name


def caveats(name: object, uses_binaries: bool) -> list[str]:
    """What a shipped emulator is known to get wrong, in this use."""
    if name == "lisa":
        return [
            "the emulator lisa fails validation over its whole prior, with the total count up to about "
            "0.8 σ off; run gbflow refine before you quote this posterior"
        ]
    if name == "toy" and uses_binaries:
        return [
            "toy's flow of resolved binaries can move a posterior by about 1 σ; "
            "run gbflow refine before you quote this one"
        ]
    return []
