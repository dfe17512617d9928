"""Recognising posterior samples, and reading GLASS's folders, LDC submissions and long tables."""

import shutil

import numpy as np
import pandas as pd
import pytest
import yaml

from gbflow.cli import main
from gbflow.simulator import InputError
from tests.inference.io.fit_outputs import (
    NAMES,
    SAMPLES,
    SOURCES,
    STRICT_WARNINGS,
    assert_same,
    write_glass,
    write_ldc,
    write_pandas,
)

pytestmark = STRICT_WARNINGS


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


def test_an_ldc_submission_reads_alike(chains, expected, read, tmp_path):
    assert_same(read(write_ldc(tmp_path, chains)), expected)


@pytest.mark.parametrize("inclination", [np.abs, np.positive])
def test_a_cosine_under_the_name_of_the_angle_is_noticed(chains, expected, read, tmp_path, inclination):
    with pytest.warns(match="'Inclination' ends at ±1, so it is taken as cos ι"):
        assert_same(read(write_ldc(tmp_path, chains, inclination)), expected)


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


def test_samples_that_have_lost_their_source_draw_a_warning(long_table, read):
    with pytest.warns(match="like posterior samples, but each row is taken as a binary"):
        read(long_table.drop(columns=["source", "log_prior"]), None)


def test_the_source_column_may_have_any_name_and_its_rows_any_order(long_table, expected, read, monkeypatch):
    table = long_table.drop(columns="log_prior")
    assert_same(read(table.rename(columns={"source": "binary"}), columns={"source": "binary"}), expected)
    monkeypatch.setattr("gbflow.simulator.io.table_source.MOST_CHUNK_ROWS", SOURCES)
    with pytest.raises(InputError, match="--fit_prior"):
        read(table.iloc[np.argsort(np.arange(len(table)) % SAMPLES, kind="stable")][:80], None)


def test_gaps_and_overlaps_between_segments_are_named(chains, read, tmp_path):
    write_glass(tmp_path / "a/catalog_1", {"LDC0042000000": chains[NAMES[0]]})
    write_glass(tmp_path / "b/catalog_1", {"LDC0042000003": chains[NAMES[1]]})
    (tmp_path / "c/catalog_2").mkdir(parents=True)
    with pytest.warns(match="has no entries.dat"), pytest.warns(match="two segments have one frequency"):
        read(tmp_path)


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


def test_a_catalogue_given_twice_is_not_counted_twice_in_silence(measured, spectrum, read):
    resolved = spectrum.with_name("resolved.csv")
    with pytest.raises(InputError, match="is given twice"):
        read([resolved, resolved.parent / "../" / resolved.parent.name / resolved.name], None)
    for table in (measured.resolved, {"frequency": measured.frequency, "strain": 2 * measured.strain}):
        with pytest.warns(UserWarning, match=f"{len(measured.bins):,} binaries repeat"):
            read([table, dict(table)], None)
