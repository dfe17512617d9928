"""Write posterior samples as each tool lays them out. pandas writes the HDF5, as it does for those tools."""

import h5py
import numpy as np
import pandas as pd
import pytest
import yaml

from gbflow.simulator import Detector
from gbflow.simulator.detectors.errors import scattered
from gbflow.simulator.physics import sky

STRICT_WARNINGS = pytest.mark.filterwarnings(
    "error::UserWarning",
    "ignore:.*(stored as a pickle|taken as radians|may well hold sin β|its SNRs are those)",
)
SOURCES, SAMPLES = 4, 600
NAMES = [f"LDC004200{k}000" for k in range(SOURCES)]
SNRS = [20.0, 30.0, 9.0, 40.0]
PANDAS_NAMES = ["Frequency", "Frequency Derivative", "Amplitude", "Ecliptic Longitude"]


def samples_of(binary, size, rng):
    """Draw samples from a binary's likelihood, under a prior that is flat in h."""
    own = {name: np.full(size, value) for name, value in binary.items()}
    table = {"frequency": rng.normal(own["frequency"], 1e-9)}
    table["frequency_derivative"] = rng.normal(own["frequency_derivative"], own["frequency_derivative_error"])
    table |= {"cos_inclination": rng.uniform(-1, 1, size)} | scattered(own, own["sky_error"], rng)
    strain = rng.normal(own["strain"], own["strain_error"])
    amplitude = strain / Detector().strain(table | {"amplitude": np.ones(size)})
    return pd.DataFrame(table | {"amplitude": amplitude, "log_prior": np.log(strain)})


def assert_same(found, expected):
    assert list(found.resolved) == list(expected.resolved)
    for name, values in found.resolved.items():
        np.testing.assert_allclose(values, expected.resolved[name], rtol=1e-6, err_msg=name)


def glass_rows(chain):
    first = [chain[name] for name in ("frequency", "frequency_derivative", "amplitude", "ecliptic_longitude")]
    rows = np.column_stack([*first, np.sin(chain["ecliptic_latitude"]), chain["cos_inclination"]])
    return np.pad(rows, ((0, 0), (0, 5)), constant_values=1)


def write_glass(folder, chains, snrs=SNRS):
    folder.mkdir(parents=True)
    (folder / "run.sh").write_text("ucb_mcmc --sources 4")
    (folder / "entries.dat").write_text(
        "".join(f"{n} {snr} 0.99\n" for n, snr in zip(chains, snrs, strict=False))
    )
    for name, chain in chains.items():
        np.savetxt(folder / f"{name}_chain.dat", glass_rows(chain), "%.12g", newline=" \n")
    return folder


def frame(chain):
    table = pd.DataFrame(glass_rows(chain)[:, :6], columns=[*PANDAS_NAMES, "coslat", "cosinc"])
    angles = {"Ecliptic Latitude": np.arcsin(table["coslat"]), "Inclination": np.arccos(table["cosinc"])}
    return table.assign(**angles, SNR=10.0)


def write_pandas(folder, chains, erebor=False, change=lambda table: table, years=4):
    """Write two chain files, beside a catalogue whose text columns are pickles."""
    path = folder / "cat_v2.h5"
    files = [
        f"cat_v2_000{k % 2}.h5" if erebor else f"cat_v2_chains_{k % 2}00s.h5" for k in range(len(chains))
    ]
    packing = {"complevel": 4, "complib": "zlib"} if erebor else {}
    for (name, chain), file in zip(chains.items(), files, strict=True):
        table = frame(chain).assign(Parent="none", sinlat=lambda t: t["coslat"]) if erebor else frame(chain)
        change(table).to_hdf(folder / file, key=f"{name}_chain", **packing)
    detections = pd.DataFrame([frame(chain).median() for chain in chains.values()], index=list(chains))
    detections = detections.assign(
        SNR=SNRS, **{"Confidence" if erebor else "evidence": 0.99, "chain file": files}
    )
    detections = detections.assign(sinlat=detections["coslat"]) if erebor else detections
    detections.to_hdf(path, key="detections", **packing)
    about = {"Observation Time": years * 31_457_280.0, "parent": "", "Build Time": pd.Timestamp(2026, 1, 1)}
    pd.DataFrame(about, index=["cat_v2"]).to_hdf(path, key="metadata")
    return path


def write_ldc(folder, chains, inclination=np.arccos):
    header = [
        "Frequency",
        "FrequencyDerivative",
        "Amplitude",
        "EclipticLongitude",
        "EclipticLatitude",
        "Inclination",
    ]
    for name, chain in chains.items():
        table = pd.DataFrame(glass_rows(chain)[:, :6], columns=header)
        table = table.assign(
            EclipticLatitude=chain["ecliptic_latitude"], Inclination=inclination(table["Inclination"])
        )
        table.assign(Polarization=1, InitialPhase=2).to_csv(
            folder / f"{name}.csv", index=False, lineterminator="\r\n"
        )
    (folder / "own.yaml").write_text(
        yaml.dump({"challenge": "LDC1", "posteriors": [f"{n}.csv" for n in chains]})
    )
    return folder / "own.yaml"


def write_erebor(folder, chains, per_file=3, attributes=None, confidences=None, has_index=True):
    """Write a submission as Erebor does, with ICRS angles, NaN padding, and the whole fit's prior."""
    batches = folder / "run_Erebor_1_GB_posteriordir"
    batches.mkdir(parents=True)
    homes = {}
    listed = list(chains.values())
    for first in range(0, len(listed), per_file):
        some = listed[first : first + per_file]
        path = batches / f"run_Erebor_1_GB_posteriors_{len(some)}_{first}_2026-09-01T120000.h5"
        with h5py.File(path, "w") as file:
            for number, chain in enumerate(some, first):
                ecliptic = sky.unit_vectors(*(chain[name].to_numpy() for name in sky.SKY))
                angles = sky.angles(sky.rotate(sky.TO_ECLIPTIC["icrs"].T, ecliptic)).values()
                table = chain[["amplitude", "frequency"]].assign(
                    frequency_dot=chain["frequency_derivative"],
                    inclination=np.arccos(chain["cos_inclination"]),
                    **dict(zip(("right_ascension", "declination"), angles, strict=True)),
                )
                table = table.reindex(range(len(table) + 7)).assign(logprior=np.arange(len(table) + 7.0))
                label = f"{number:05}_4000" if has_index else f"posterior_{number}"
                file[label] = table.to_records(index=False)
                homes[label] = str(path.relative_to(folder))
    if not has_index:
        return sorted(batches.iterdir())
    with h5py.File(index := folder / "run_Erebor_1_GB_2026-09-01T120000.h5", "w") as file:
        for label, home in homes.items():
            file[f"sources/posterior_files/{label}"] = home
        file["sources/detection/source_id"] = list(homes)
        file["sources/detection/detection_statistic"] = confidences or [0.9] * len(homes)
        file.attrs.update({"prior_model": "log_uniform", "prior_model_config": "{}"} | (attributes or {}))
    return index
