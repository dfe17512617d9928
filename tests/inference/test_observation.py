import numpy as np
import pytest

from gbflow.inference import Likelihood, Observation, observe
from gbflow.inference.observation import EXAMPLE
from gbflow.simulator import InputError, Problem, Simulator


def test_the_example_reads_whole():
    example = Observation.read(EXAMPLE / "spectrum.csv", EXAMPLE / "resolved.csv")
    assert example.n_resolved.sum() == 12_130 and example.psd[0] == 1.9555979e-36


def test_a_mock_observation_survives_its_files(observation, tables):
    again = Observation.read(*tables, observation.problem)
    np.testing.assert_array_equal(again.psd, observation.psd)
    np.testing.assert_array_equal(
        again.n_resolved, Simulator(observation.problem).sample(seed=2).n_resolved[0]
    )


def test_a_mock_spectrum_has_the_stated_error():
    problem = Problem(grid={"bin_width": 1e-6})
    true = Simulator(problem).sample(seed=0).foreground[0] + problem.noise_psd(problem.complete())
    errors = np.log10(observe(problem=problem, sigma_dex=0.1, seed=0).psd / true) / 0.1
    assert abs(errors.mean()) < 4 / np.sqrt(4700) and abs(errors.std() - 1) < 4 / np.sqrt(2 * 4700)


def test_rows_may_come_in_any_order_and_sigma_may_be_left_out(observation, tables, tmp_path):
    header, *rows = (line.rsplit(",", 1)[0] for line in tables[0].read_text().splitlines())
    (tmp_path / "s.csv").write_text("\n".join([header, *rows[3:], *rows[:3]]))
    with pytest.warns(UserWarning, match="no column sigma_dex"):
        again = Observation.read(tmp_path / "s.csv", tables[1], observation.problem)
    np.testing.assert_array_equal(again.psd, observation.psd)
    assert (again.sigma_dex == 0.2).all()


def test_repeated_rows_draw_a_warning(observation, tables, tmp_path):
    header, *rows = tables[1].read_text().splitlines(keepends=True)
    (tmp_path / "r.csv").write_text("".join([header, *rows[:3], *rows]))
    with pytest.warns(UserWarning, match="r.csv: 3 binaries repeat an earlier one, first line 5"):
        Observation.read(tables[0], tmp_path / "r.csv", observation.problem)


def test_binaries_outside_the_grid_are_left_out_with_a_warning(observation, tables):
    with pytest.warns(UserWarning, match="left out .* outside the grid"):
        narrow = Observation.read(tables[0], EXAMPLE / "resolved.csv", observation.problem)
    whole = Observation.read(EXAMPLE / "spectrum.csv", EXAMPLE / "resolved.csv")
    np.testing.assert_array_equal(narrow.n_resolved, whole.n_resolved[50:58])


@pytest.mark.parametrize(
    ("which", "row", "message"),
    [
        (0, "0.002825,-1e-38,0.2", "line 2: psd is -1e-38, but must be above 0"),
        (0, "0.002825,1e-43,0.2", "line 2: psd is 1e-43, but .* below the instrument noise"),
        (0, "0.002825,1e-19,0.2", "line 2: psd is 1e-19, but .* an amplitude"),
        (0, "0.002825,nan,0.2", "line 2: psd is 'nan'"),
        (0, "0.002825,1e-38,0", "line 2: sigma_dex is 0"),
        (0, "0.00283,1e-38,0.2", "line 2: frequency is 0.00283, but the rows must be bin centres"),
        (0, "0.002875,1e-38,0.2", "line 3: frequency is 0.002875, but an earlier row has the same one"),
        (1, "0.6,0.6,0.00081,0", "line 2: distance is 0"),
    ],
)
def test_a_bad_row_is_refused_with_its_line(observation, tables, tmp_path, which, row, message):
    paths, lines = list(tables), tables[which].read_text().splitlines()
    paths[which] = tmp_path / "bad.csv"
    paths[which].write_text("\n".join([lines[0], row, *lines[2:], ""]))
    with pytest.raises(InputError, match=message):
        Observation.read(*paths, observation.problem)


@pytest.mark.filterwarnings("ignore:.*left out")
@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("1.5,0.6,0.001,1", "line 2: mass_1 is 1.5, but the population has only 0.17 to 1.44"),
        ("0.6,0.6,0.5,8", "line 2: separation is 0.5"),
        ("0.6,0.6,0.00081,900", "line 2: the binary's SNR"),
    ],
)
def test_one_impossible_binary_is_left_out_but_a_table_of_them_is_refused(
    observation, tables, tmp_path, row, message
):
    header, *rows = tables[1].read_text().splitlines()
    path = tmp_path / "bad.csv"
    path.write_text("\n".join([header, row, *rows, ""]))
    with pytest.warns(UserWarning, match=message):
        data = Observation.read(tables[0], path, observation.problem)
    points = {"mass_mean": [0.59, 0.61]}
    for name in ("analytic", "direct"):
        with_it, without = (Likelihood(own, name)(points, seed=0) for own in (data, observation))
        np.testing.assert_allclose(with_it, without)
    path.write_text("\n".join([header, row, row, rows[0], ""]))
    with pytest.raises(InputError, match=f"{message}|is implausible"):
        Observation.read(tables[0], path, observation.problem)
