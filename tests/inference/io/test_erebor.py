"""Erebor's submissions, and catalogues in the layout of lisacattools."""

import pickle
import shutil

import h5py
import numpy as np
import pandas as pd
import pytest

from gbflow.cli import main
from gbflow.inference import Chain, observe
from gbflow.simulator import InputError, Problem
from tests.inference.io.fit_outputs import (
    NAMES,
    SAMPLES,
    STRICT_WARNINGS,
    assert_same,
    frame,
    samples_of,
    write_erebor,
    write_pandas,
)

pytestmark = STRICT_WARNINGS


@pytest.mark.parametrize("erebor", [False, True])
def test_pandas_catalogues_read_alike_and_nothing_is_unpickled(
    chains, expected, read, tmp_path, monkeypatch, erebor
):
    path = write_pandas(tmp_path, chains, erebor)
    frame(chains[NAMES[1]]).to_hdf(tmp_path / "cat_v3_chains_000s.h5", key=f"{NAMES[0]}_chain")
    for name in ("loads", "load", "Unpickler"):
        monkeypatch.setattr(pickle, name, None)
    found = read(path)
    assert_same(found, expected)
    assert found.names.tolist() == NAMES


@pytest.mark.parametrize(
    ("change", "warning"),
    [
        (lambda t: t.assign(**{"Ecliptic Latitude": -t["Ecliptic Latitude"]}), "ecliptic_latitude disagrees"),
        (lambda t: t.assign(Inclination=t["Inclination"] - np.pi / 2), "inclination disagrees"),
        (lambda t: t.assign(Amplitude=np.log(t["Amplitude"])), "taken as ln A"),
    ],
)
def test_the_faults_of_older_files_are_corrected_with_a_warning(
    chains, expected, read, tmp_path, change, warning
):
    with pytest.warns(match=warning):
        assert_same(read(write_pandas(tmp_path, chains, change=change)), expected)


def test_another_duration_is_noticed(chains, read, tmp_path):
    with pytest.warns(match="fit to 0.498 years"):
        read(write_pandas(tmp_path, chains, years=0.5))


def test_detections_alone_are_still_a_table(chains, read, tmp_path):
    path = write_pandas(tmp_path, chains, erebor=True)
    assert not read(path, None, key="detections").has_errors
    with pytest.raises(InputError, match="detections: its chain has only 4"):
        read(path, key="detections")
    with pytest.warns(match="its chains come from cat_v2_0000.h5"):
        read(shutil.copy(path, tmp_path / "renamed.h5"))
    for file in tmp_path.glob("*_000?.h5"):
        file.unlink()
    with pytest.warns(match="taken as exact"):
        assert not read(path, None).has_errors


def test_erebor_s_plain_file_reads_alike_and_its_log_prior_is_not_a_source_s(
    chains, expected, read, tmp_path
):
    with h5py.File(path := tmp_path / "plain.h5", "w") as file:
        for k, chain in enumerate(chains.values()):
            table = chain.assign(
                inclination=np.arccos(chain["cos_inclination"]), log_prior=np.arange(SAMPLES)
            )
            table = table.drop(columns="cos_inclination").rename(
                columns={"frequency_derivative": "frequency_dot"}
            )
            file[f"sources/posterior_{k * 5}"] = table.to_records(index=False)
    assert_same(read(path), expected)
    with pytest.raises(InputError, match="--fit_prior"):
        read(path, None)


def test_erebor_s_submission_is_read_whole_from_any_of_its_files(chains, read, expected, tmp_path):
    index = write_erebor(tmp_path / "new", chains)
    batches = sorted(tmp_path.glob("new/*/*.h5"))
    old = write_erebor(tmp_path / "old", chains, has_index=False)
    for given in (index, index.parent, batches[0].parent, batches[1], batches):
        assert_same(read(given, None), expected)
    for given in (old[0], old):
        assert_same(read(given), expected)
    batches[0].unlink()
    old[1].unlink()
    with pytest.raises(InputError, match=r"source 00003_4000: its file of samples .* is missing"):
        read(index)
    with pytest.raises(InputError, match="lacks the file of samples that starts at source 0"):
        read(old[0])


def test_erebor_s_confidence_duration_and_prior_are_heeded(chains, read, tmp_path):
    with pytest.warns(UserWarning, match="1 with a confidence below 0.5"):
        assert len(read(write_erebor(tmp_path / "a", chains, confidences=[1, 0.3, 1, 1])).names) == 3
    index = write_erebor(tmp_path / "b", chains)
    (tmp_path / "b/global_metadata.json").write_text('{"time_step": 5, "number_of_time_samples": 6311520}')
    with pytest.warns(UserWarning, match="a fit to 1 years"):
        read(index)
    for k, attributes in enumerate(
        ({"prior_model": "MilkyWay3D"}, {"prior_model_config": '{"use_gmm": true}'})
    ):
        with pytest.raises(InputError, match="under a model of the Galaxy"):
            read(write_erebor(tmp_path / str(k), chains, attributes=attributes))
    with pytest.warns(UserWarning, match="does not name its prior_model"):
        read(write_erebor(tmp_path / "c", chains, attributes={"prior_model": ""}))


@pytest.mark.slow
@pytest.mark.filterwarnings("default::UserWarning")
def test_two_thousand_of_erebor_s_sources_reach_a_report_in_one_command(tmp_path, capsys):
    problem = Problem("milky_way")
    mock = observe(problem=problem, errors=True, sigma_dex=0.02).within(f_min=7e-3)
    mock.write(tmp_path)
    rng = np.random.default_rng(0)
    chains = {k: samples_of(row, 400, rng) for k, row in pd.DataFrame(mock.resolved).iterrows()}
    chains = {
        k: chain.sample(
            frac=1, replace=True, weights=np.exp(-chain["log_prior"]), random_state=rng
        ).reset_index()
        for k, chain in chains.items()
    }
    index = write_erebor(tmp_path / "erebor", chains, 500)
    line = (
        f"infer --spectrum {tmp_path}/spectrum.csv --resolved {index} --emulator milky_way --out "
        f"{tmp_path}/run"
    )
    assert len(chains) > 2000 and main(line.split()) == 0 and (tmp_path / "run/report.html").exists()
    chain = Chain.load(tmp_path / "run")
    pulls = (chain.flat.mean(axis=0) - problem.stack(problem.complete())) / chain.flat.std(axis=0)
    print(f"{len(chains)} sources, pulls {pulls.round(1)}")
    assert len(chain.observation.names) == len(chains) and not chain.misfits and np.abs(pulls).max() < 4


def test_two_files_that_both_hold_a_source_s_chain_are_refused(chains, read, tmp_path):
    path = write_pandas(tmp_path, chains)
    shutil.copy(tmp_path / "cat_v2_chains_000s.h5", tmp_path / "cat_v2_chains_200s.h5")
    with pytest.raises(InputError, match=f"source {NAMES[0]}: both .*000s.h5 and .*200s.h5 have a chain"):
        read(path)
