"""Posterior samples as each tool lays them out. pandas writes the HDF5, as it does for those tools."""

import pickle
import shutil

import h5py
import numpy as np
import pandas as pd
import pytest
import yaml

from gbflow.cli import main
from gbflow.inference import Chain, Observation, observe
from gbflow.inference.io.samples import FIT_PRIORS
from gbflow.simulator import CatalogueOptions, Detector, InputError, Problem, waveform
from gbflow.simulator.detectors.errors import scattered
from gbflow.simulator.physics import sky

pytestmark = pytest.mark.filterwarnings(
    "error::UserWarning",
    "ignore:.*(stored as a pickle|taken as radians|may well hold sin β|its SNRs are those)",
)
SOURCES, SAMPLES = 4, 600
NAMES = [f"LDC004200{k}000" for k in range(SOURCES)]
SNRS = [20.0, 30.0, 9.0, 40.0]
PANDAS_NAMES = ["Frequency", "Frequency Derivative", "Amplitude", "Ecliptic Longitude"]


def samples_of(binary, size, rng):
    """From its likelihood, under a prior that is flat in h."""
    own = {name: np.full(size, value) for name, value in binary.items()}
    table = {"frequency": rng.normal(own["frequency"], 1e-9)}
    table["frequency_derivative"] = rng.normal(own["frequency_derivative"], own["frequency_derivative_error"])
    table |= {"cos_inclination": rng.uniform(-1, 1, size)} | scattered(own, own["sky_error"], rng)
    strain = rng.normal(own["strain"], own["strain_error"])
    amplitude = strain / Detector().strain(table | {"amplitude": np.ones(size)})
    return pd.DataFrame(table | {"amplitude": amplitude, "log_prior": np.log(strain)})


@pytest.fixture(scope="module")
def true(measured):
    return pd.DataFrame(measured.resolved)[:SOURCES]


@pytest.fixture(scope="module")
def chains(true):
    rng = np.random.default_rng(0)
    return {name: samples_of(true.iloc[k], SAMPLES, rng) for k, name in enumerate(NAMES)}


@pytest.fixture(scope="module")
def long_table(chains):
    return pd.concat([chain.assign(source=name) for name, chain in chains.items()], ignore_index=True)


@pytest.fixture(scope="module")
def spectrum(measured, tmp_path_factory):
    measured.write(folder := tmp_path_factory.mktemp("mock"))
    return folder / "spectrum.csv"


@pytest.fixture(scope="module")
def read(measured, spectrum):
    def read(resolved, fit_prior="log_uniform", **options):
        return Observation.read(
            spectrum, resolved, measured.problem, CatalogueOptions(**options), fit_prior=fit_prior
        )

    return read


@pytest.fixture(scope="module")
def expected(long_table, read):
    return read(long_table.drop(columns="log_prior"))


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
    """Two chain files, beside a catalogue whose text columns are pickles."""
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


def write_ldc(folder, chains, tilt=np.arccos):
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
            EclipticLatitude=chain["ecliptic_latitude"], Inclination=tilt(table["Inclination"])
        )
        table.assign(Polarization=1, InitialPhase=2).to_csv(
            folder / f"{name}.csv", index=False, lineterminator="\r\n"
        )
    (folder / "own.yaml").write_text(
        yaml.dump({"challenge": "LDC1", "posteriors": [f"{n}.csv" for n in chains]})
    )
    return folder / "own.yaml"


def test_samples_give_back_the_values_and_errors_behind_them(long_table, true, read):
    found = read(long_table, None)
    assert found.names.tolist() == NAMES and "abs_cos_inclination" not in found.resolved
    for name in ("strain", "frequency_derivative"):
        error = true[f"{name}_error"]
        assert (np.abs(found.resolved[name] - true[name]) < 4 * error / SAMPLES**0.5).all()
        np.testing.assert_allclose(found.resolved[f"{name}_error"], error, rtol=4 / (2 * SAMPLES) ** 0.5)
    size = np.hypot(found.resolved["sky_error"], found.resolved["sky_error_minor"]) / 2**0.5
    np.testing.assert_allclose(size, true["sky_error"], rtol=2 / SAMPLES**0.5)


@pytest.mark.parametrize("prior", FIT_PRIORS)
def test_each_prior_is_divided_out(measured, true, read, prior):
    """Samples are thinned by the prior as its own code states it, with ρ from the TDI noise."""
    rng = np.random.default_rng(0)
    binary = true.iloc[0].copy()
    binary["strain"] = 7.5 * binary["strain_error"]
    table = samples_of(binary, 100_000, rng)
    detector = measured.problem.detector
    f = np.array([binary["frequency"]])
    x = 2 * np.pi * f * detector.arm_length / waveform.SPEED_OF_LIGHT
    of_x = 16 * (x * np.sin(x)) ** 2 * np.interp(f, measured.problem.grid.centres, measured.psd)
    glass = table["amplitude"] * detector.duration**0.5 * x * np.sin(x) / (2 * of_x**0.5)
    erebor = (
        table["amplitude"]
        * detector.duration**0.5
        * np.sin(x)
        / (2 * (2 * detector.noise_psd(f) / detector.response(f)) ** 0.5)
    )
    density = {
        "log_uniform": 1.0,
        "glass_snr": glass / (1 + glass / 40) ** 5,
        "glass_snr_5": glass / (1 + glass / 20) ** 5,
        "erebor_snr": erebor**2 / (1 + erebor / 40) ** 5,
    }[prior] / np.exp(table.pop("log_prior"))
    found = read(table[rng.random(len(table)) * density.max() < density], prior).resolved
    assert (
        abs(found["strain"] - binary["strain"])
        < 4 * binary["strain_error"] / found["effective_samples"] ** 0.5
    )
    assert found["effective_samples"] > 10_000 and "abs_cos_inclination" not in found


@pytest.mark.parametrize("kind", ["csv", "parquet", "fixed", "table", "npz", "shuffled"])
def test_a_long_table_reads_alike_in_any_format(long_table, expected, read, tmp_path, kind):
    table = long_table.drop(columns="log_prior")
    path = tmp_path / f"samples.{kind}"
    if kind in ("csv", "shuffled"):
        order = (
            np.argsort(np.arange(len(table)) % SAMPLES, kind="stable") if kind == "shuffled" else table.index
        )
        table.iloc[order].to_csv(path, index=False, sep=";" if kind == "csv" else " ")
    elif kind == "parquet":
        table.to_parquet(path)
    elif kind == "npz":
        np.savez(
            path, **{name: own.to_numpy(str if name == "source" else float) for name, own in table.items()}
        )
    else:
        table.to_hdf(path, key="samples", format=kind)
    assert_same(read(path), expected)


def test_glass_reads_alike_from_one_segment_or_many(chains, expected, read, tmp_path):
    one = write_glass(tmp_path / "one/catalog_4", chains)
    for k in (0, 2):
        write_glass(tmp_path / f"many/seg_{k}/catalog_2", {name: chains[name] for name in NAMES[k : k + 2]})
    write_glass(tmp_path / "many/seg_9/catalog_0", {})
    for path in (
        one,
        one / "entries.dat",
        tmp_path / "many",
        [tmp_path / "many/seg_0", tmp_path / "many/seg_2"],
    ):
        assert_same(read(path), expected)
    shutil.copytree(one, tmp_path / "one/catalog_5")
    with pytest.raises(InputError, match="catalog_4 and catalog_5"):
        read(tmp_path / "one")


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
def test_the_faults_of_older_files_are_mended_with_a_warning(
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


def test_an_ldc_submission_reads_alike(chains, expected, read, tmp_path):
    assert_same(read(write_ldc(tmp_path, chains)), expected)


@pytest.mark.parametrize("tilt", [np.abs, np.positive])
def test_a_cosine_under_the_name_of_the_angle_is_noticed(chains, expected, read, tmp_path, tilt):
    with pytest.warns(match="'Inclination' ends at ±1, so it is taken as cos ι"):
        assert_same(read(write_ldc(tmp_path, chains, tilt)), expected)


def test_ldc_estimates_are_a_table(chains, read, tmp_path):
    rows = [{"Frequency": 4.25e-3, "Amplitude": "1e-22", "EclipticLatitude": 0.1, "EclipticLongitude": 4.0}]
    (tmp_path / "own.yml").write_text(yaml.dump({"estimates": rows}))
    assert read(tmp_path / "own.yml", None).frequency.tolist() == [4.25e-3]


def test_without_a_prior_the_refusal_lists_the_choices(chains, long_table, read, spectrum, tmp_path, capsys):
    paths = (
        write_glass(tmp_path / "catalog_4", chains),
        write_pandas(tmp_path, chains),
        write_ldc(tmp_path, chains),
    )
    for given in (*paths, tmp_path / f"{NAMES[0]}.csv", long_table.drop(columns="log_prior")):
        with pytest.raises(InputError, match=r"--fit_prior.*log_uniform.*glass_snr.*erebor_snr"):
            read(given, None)
    files = f"--spectrum={spectrum}", f"--resolved={paths[0]}", f"--out={tmp_path}/run"
    assert main(["infer", *files, "--emulator=milky_way", "--fit_prior=flat"]) == 2
    assert "unknown fit_prior 'flat'; choose from log_uniform" in capsys.readouterr().err


def test_a_catalogue_s_own_column_source_does_not_make_it_samples(measured, read):
    table = pd.DataFrame(measured.resolved).assign(source="disk")
    assert len(read(table, None).bins) == len(table)
    with pytest.raises(InputError, match="holds values with errors"):
        read(table)
    with pytest.raises(InputError, match="source disk: its frequencies spread too far"):
        read(table[["frequency", "strain", "source"]])


def test_samples_that_have_lost_their_source_are_doubted(long_table, read):
    with pytest.warns(match="like posterior samples, but each row is taken as a binary"):
        read(long_table.drop(columns=["source", "log_prior"]), None)


def test_the_source_column_may_have_any_name_and_its_rows_any_order(long_table, expected, read, monkeypatch):
    table = long_table.drop(columns="log_prior")
    assert_same(read(table.rename(columns={"source": "binary"}), columns={"source": "binary"}), expected)
    monkeypatch.setattr("gbflow.simulator.io.table_source.MOST_CHUNK_ROWS", SOURCES)
    with pytest.raises(InputError, match="--fit_prior"):
        read(table.iloc[np.argsort(np.arange(len(table)) % SAMPLES, kind="stable")][:80], None)


@pytest.mark.parametrize("column", ["weight", "log_weight"])
def test_weights_count_as_repeats(long_table, read, column):
    weights = np.arange(len(long_table)) % 3
    weighted = long_table.assign(**{column: weights if column == "weight" else np.log(weights + 1e-200)})
    found, repeated = read(weighted, None), read(long_table.loc[long_table.index.repeat(weights)], None)
    for name in ("strain", "frequency_derivative", "ecliptic_latitude"):
        np.testing.assert_allclose(found.resolved[name], repeated.resolved[name], rtol=1e-9)


@pytest.mark.parametrize(
    ("values", "warning"), [(0.0, "one ḟ in all samples"), (np.nan, "lack ḟ or a position")]
)
def test_a_fixed_or_patchy_derivative_is_no_measurement(long_table, read, values, warning):
    table = long_table.copy()
    table.loc[: SAMPLES - 1 if values == 0 else 3, "frequency_derivative"] = values
    with pytest.warns(match=f"1 sources .*{warning}.*first {NAMES[0]}"):
        errors = read(table, None).resolved["frequency_derivative_error"]
    assert np.isnan(errors).tolist() == [True, False, False, False]


def test_longitudes_past_a_turn_are_still_radians(chains, read):
    chain = chains[NAMES[0]]
    found = read(chain.assign(source=0, ecliptic_longitude=np.linspace(6.2, 6.4, SAMPLES)), None).resolved
    assert found["ecliptic_longitude"] == pytest.approx(6.3 - 2 * np.pi, abs=0.01)
    assert found["ecliptic_latitude"] == pytest.approx(chain["ecliptic_latitude"].mean(), abs=0.01)


def test_a_set_format_lets_a_quantity_be_ignored_and_no_more(chains, read, tmp_path):
    folder = write_glass(tmp_path / "catalog_4", chains, [5] * 4)
    found = read(folder, columns=dict.fromkeys(["snr", "frequency_derivative", "ecliptic_latitude"]))
    assert list(found.resolved) == ["frequency", "strain", "strain_error", "effective_samples"]
    assert len(found.bins) == SOURCES
    with pytest.raises(InputError, match="set columns and units"):
        read(folder, units={"frequency": "mHz"})


def test_gaps_and_overlaps_between_segments_are_named(chains, read, tmp_path):
    write_glass(tmp_path / "a/catalog_1", {"LDC0042000000": chains[NAMES[0]]})
    write_glass(tmp_path / "b/catalog_1", {"LDC0042000003": chains[NAMES[1]]})
    (tmp_path / "c/catalog_2").mkdir(parents=True)
    with pytest.warns(match="has no entries.dat"), pytest.warns(match="two segments have one frequency"):
        read(tmp_path)


def test_sources_below_the_cuts_go_back_to_the_foreground(chains, measured, read, tmp_path):
    with pytest.warns(match="returned 1 of 4 sources .* 1 with an SNR below 7"):
        found = read(write_glass(tmp_path / "catalog_4", chains, [20, 30, 6.9, 40]))
    assert NAMES[2] not in found.names and (found.psd > measured.psd).sum() == 1


def damage(path, kind):
    content = path.read_bytes()
    path.unlink()
    if kind != "missing":
        path.write_bytes(content[: len(content) // 2 - 30] if kind == "truncated" else b"")


@pytest.mark.parametrize("kind", ["missing", "empty", "truncated"])
@pytest.mark.parametrize("tool", ["glass", "pandas", "ldc"])
def test_a_bad_chain_is_named(chains, read, tmp_path, tool, kind):
    folder = tmp_path / "catalog_4"
    path, victim = {
        "glass": lambda: (write_glass(folder, chains), folder / f"{NAMES[1]}_chain.dat"),
        "pandas": lambda: (write_pandas(tmp_path, chains), tmp_path / "cat_v2_chains_100s.h5"),
        "ldc": lambda: (write_ldc(tmp_path, chains), tmp_path / f"{NAMES[1]}.csv"),
    }[tool]()
    damage(victim, kind)
    with pytest.raises(InputError, match=f"^source {NAMES[1]}"):
        read(path)
    with pytest.warns(match="left out the source LDC"):
        assert not any(NAMES[1] in name for name in read(path, skip_bad_rows=True).names)


def test_a_chain_of_no_rows_or_cut_between_two_lines_is_named(chains, read, tmp_path):
    with pytest.raises(InputError, match=f"source {NAMES[0]}: its chain .* is empty"):
        read(write_pandas(tmp_path, chains, change=lambda table: table[:0]))
    with pytest.warns(match=f"source {NAMES[3]}: its chain is shorter than its evidence implies"):
        read(write_glass(tmp_path / "catalog_4", chains | {NAMES[3]: chains[NAMES[3]][:300]}))


def test_what_samples_give_can_be_written_and_read_again(expected, read, tmp_path):
    expected.write(tmp_path)
    again = read(tmp_path / "resolved.csv", None)
    assert_same(again, expected)
    assert again.names.tolist() == NAMES


def write_erebor(folder, chains, per_file=3, attributes=None, confidences=None, has_index=True):
    """As its `SubmissionWriter` lays them out: ICRS angles, NaN padding, and the whole fit's prior."""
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
                angles = sky.angles(sky.turned(sky.TO_ECLIPTIC["icrs"].T, ecliptic)).values()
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


def test_glass_s_duration_and_sky_prior_come_from_its_scripts(chains, read, tmp_path):
    folder = write_glass(tmp_path / "run/catalog_4", chains)
    script = folder / "run.sh"
    for text, message in (
        ("", "does not record whether GLASS ran with --galaxy-prior"),
        ("ucb_mcmc --galaxy-prior", "was sampled with --galaxy-prior"),
        ("ucb_mcmc\nucb_catalog --duration 31457280.000000 ", "a fit to 0.997 years"),
    ):
        script.write_text(text)
        with pytest.warns(UserWarning, match=message):
            read(folder)


def test_snrs_of_one_year_show_against_four(measured, read):
    snr = measured.strain / measured.problem.strain_error(measured.psd)[measured.bins]
    loud = pd.DataFrame(measured.resolved).assign(snr=snr)[snr > 20]
    read(loud, None)
    with pytest.warns(UserWarning, match="SNRs are those of about 1 years"):
        read(loud.assign(snr=loud["snr"] / 2), None)


@pytest.mark.parametrize("n_distinct", [1, 4])
def test_a_stuck_chain_is_refused_by_name(chains, read, tmp_path, n_distinct):
    stuck = chains[NAMES[1]].iloc[np.arange(SAMPLES) % n_distinct]
    folder = write_glass(tmp_path / "catalog_4", chains | {NAMES[1]: stuck})
    with pytest.raises(
        InputError, match=f"source {NAMES[1]}: its chain is stuck, with only {n_distinct} distinct"
    ):
        read(folder)
    with pytest.warns(UserWarning, match="left out the source"):
        assert len(read(folder, skip_bad_rows=True).names) == SOURCES - 1


def test_a_catalogue_given_twice_is_not_counted_twice_in_silence(measured, spectrum, read):
    resolved = spectrum.with_name("resolved.csv")
    with pytest.raises(InputError, match="is given twice"):
        read([resolved, resolved.parent / "../" / resolved.parent.name / resolved.name], None)
    for table in (measured.resolved, {"frequency": measured.frequency, "strain": 2 * measured.strain}):
        with pytest.warns(UserWarning, match=f"{len(measured.bins):,} binaries repeat"):
            read([table, dict(table)], None)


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
