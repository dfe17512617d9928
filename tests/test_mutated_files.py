"""A damaged file is read or refused with an `InputError`, and never ends in a traceback."""

import shutil
from contextlib import suppress
from pathlib import Path

import h5py
import numpy as np
import pytest

from gbflow.inference import Chain, Observation
from gbflow.simulator import InputError, Problem, threshold_catalogue

DATA = Path(__file__).parent / "data"
pytestmark = pytest.mark.filterwarnings("ignore")
MILKY_WAY = Problem("milky_way")
NARROW = Problem(
    "milky_way", grid={"f_min": 6e-4, "f_max": 8e-4, "bin_width": 2e-4}, detector={"years": 0.02}
)
PIECES = ['"', ",", ";", "\t", " ", "\n", "#", "nan", "inf", "-", "e", "1e999", "[", ")", "'", "\\", "°", ""]
VALUES = [
    "",
    "text",
    -1,
    0,
    np.nan,
    1e300,
    np.arange(3),
    np.zeros((2, 2)),
    h5py.Empty("f"),
    np.bytes_(b"\xff"),
]


def as_catalogue(path):
    threshold_catalogue(path, problem=MILKY_WAY)


def as_resolved(path):
    Observation.read(DATA / "cases/spectrum.csv", path, MILKY_WAY)


def as_samples(path):
    Observation.read(DATA / "cases/spectrum.csv", path, MILKY_WAY, fit_prior="log_uniform")


def as_spectrum(path):
    Observation.read(path, {"f": [3e-3], "amplitude": [1e-20]}, MILKY_WAY)


def as_residual(path):
    Observation.from_residual(path, {"f": [7e-4], "amplitude": [1e-19]}, NARROW)


@pytest.mark.parametrize(
    ("name", "read"),
    [
        ("01_compas.csv", as_catalogue),
        ("sexagesimal.csv", as_catalogue),
        ("06_glass_vb.dat", as_catalogue),
        ("sky_error_deg.csv", as_resolved),
        ("one_quote_samples.csv", as_samples),
        ("spectrum.csv", as_spectrum),
    ],
)
def test_mutated_text(tmp_path, name, read):
    rng = np.random.default_rng(0)
    for _ in range(25):
        text = (DATA / "cases" / name).read_text()
        for _ in range(rng.integers(1, 4)):
            start = int(len(text) * rng.random() ** 3)  # the header most often
            text = text[:start] + rng.choice(PIECES) + text[start + rng.choice([0, 1, 30]) :]
        (path := tmp_path / name).write_text(text)
        with suppress(InputError):
            read(path)


def mutate(file, rng):
    """Give one dataset another shape or type, or one attribute another value, or remove either."""
    items = [file]
    file.visititems(lambda _, item: items.append(item))
    attributes = [(item, name) for item in items for name in item.attrs if name.islower()]
    datasets = [item for item in items if isinstance(item, h5py.Dataset) and item.dtype.kind != "O"]
    if attributes and (rng.random() < 0.4 or not datasets):
        item, name = attributes[rng.integers(len(attributes))]
        del item.attrs[name]
        if rng.random() < 0.9:
            item.attrs[name] = VALUES[rng.integers(len(VALUES))]
        return
    item = datasets[rng.integers(len(datasets))]
    name, values, kept = item.name, np.atleast_1d(item[()]), dict(item.attrs)
    changed = [
        values[0],
        values[:0],
        values[:, None],
        values[1:],
        np.stack([values, values], -1),
        *VALUES[-4:],
    ]
    del file[name]
    if (choice := rng.integers(len(changed) + 2)) < len(changed):
        file.create_dataset(name, data=changed[choice]).attrs.update(kept)
    elif choice == len(changed):
        file.create_group(name)


def mojito(path):
    with h5py.File(DATA / "formats/residual_v1.h5") as old, h5py.File(path, "w") as file:
        rows = old["obs/tdi"][()]
        for name in "XYZ":
            file[f"tdis/{name}2"] = 2.8e14 * rows[name]
        file["tdis/tdi_flags"] = np.zeros(len(rows), int)
        file.attrs["laser_frequency"] = 2.8e14
        file.create_group("tdis/sampling").attrs.update(t0=0, dt=rows["t"][1], size=len(rows))
        for craft in range(3):
            file[f"orbits/sc_position_{craft + 1}"] = 1e11 + 1e9 * np.eye(3)[[craft] * 5]
        file.create_group("orbits/sampling").attrs.update(t0=0, dt=1e5, size=5)


def erebor(path):
    rng = np.random.default_rng(0)
    with h5py.File(path, "w") as file:
        columns = rng.normal([3e-3, 1e-22], [1e-9, 1e-23], (30, 2)).T
        file["00000_3000"] = np.rec.fromarrays(columns, names="frequency,amplitude")
        file["sources/posterior_files/00000_3000"] = np.bytes_(path.name)
        file["sources/detection/source_id"] = [np.bytes_("00000_3000")]
        file["sources/detection/detection_statistic"] = [1.0]
        file.attrs.update(prior_model="uniform", prior_model_config="{}")


@pytest.mark.parametrize(
    ("original", "read"),
    [
        ("cases/01_compas.h5", as_catalogue),
        ("cases/11_cosmic_fixed.h5", as_catalogue),
        ("cases/07_index_table.h5", as_resolved),
        ("cases/02_mojito.h5", as_resolved),
        ("formats/residual_v1.h5", as_residual),
        ("formats/chain_v4.h5", Chain.load),
        (mojito, as_residual),
        (erebor, as_samples),
    ],
)
def test_mutated_hdf5(tmp_path, original, read):
    rng = np.random.default_rng(0)
    path = tmp_path / "file.h5"
    for trial in range(30):
        original(path) if callable(original) else shutil.copy(DATA / original, path)
        if not trial:
            read(path)
        with h5py.File(path, "r+") as file:
            mutate(file, rng)
        with suppress(InputError):
            read(path)
