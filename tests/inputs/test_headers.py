"""Names that are numbers, units, and the arguments that settle a table's layout."""

import pickle

import numpy as np
import pytest

from streamgmm import GaussianMixture, load, open_samples, plot
from tests.helpers import read_all, workbook

RNG = np.random.default_rng(0)
FRACTIONS, COUNTS = RNG.random((30, 3)).round(3), RNG.integers(0, 5000, (30, 3))


@pytest.fixture
def table(tmp_path):
    def write(top, rows, label="", name="t.csv"):
        body = "".join(label + ",".join(map(str, row)) + "\n" for row in rows.tolist())
        (tmp_path / name).write_text(top + body)
        return tmp_path / name

    return write


@pytest.mark.parametrize("above", ["", "# Source: us\n", "Yields by year\n\n", "Place,Year,,\n"])
@pytest.mark.parametrize("names", ["2018,2019,2020", "400,410,420", "1.5e3,1.6e3,1.7e3", "12,9,6"])
def test_regular_numbers_that_are_unlike_the_rows_are_names(table, above, names):
    samples = open_samples(table(f"{above}site,{names}\n", FRACTIONS, "s,"))
    assert samples.features == tuple(names.split(","))
    np.testing.assert_array_equal(read_all(samples), FRACTIONS)


def test_a_spreadsheet_may_have_years_for_names(tmp_path):
    (tmp_path / "t.xlsx").write_bytes(workbook([[2018, 2019, 2020], *FRACTIONS.tolist()]))
    assert open_samples(tmp_path / "t.xlsx").features == ("2018", "2019", "2020")


@pytest.mark.parametrize(
    ("top", "rows"),
    [("2018,2019,2020", COUNTS), ("1043,77,502", FRACTIONS), ("4,5,6", FRACTIONS * 9)],
)
def test_a_doubtful_first_row_is_asked_about(cli, table, top, rows):
    path = table(top + "\n", rows)
    cli("fit", path, "-k", 1).assert_mistake("--header", "--no-header")
    assert cli("fit", path, "-k", 1, "--json", "--columns", top).json["n_rows"] == 30
    for flag, n_rows in ("--header", 30), ("--no-header", 31):
        assert cli("fit", path, "-k", 1, flag, "--json", "-o", "m.json").json["n_rows"] == n_rows
        assert len(load("m.json").predict(path)) == n_rows
        streamed = cli("stream", path, "-k", 1, flag, "--json", "--state", f"s{n_rows}")
        assert streamed.json["n_rows"] == n_rows


@pytest.mark.parametrize("draw", ["normal", "lognormal", "poisson", "standard_cauchy"])
@pytest.mark.parametrize("width", [1, 2, 3, 8])
def test_ordinary_rows_are_never_taken_for_a_header(table, draw, width):
    for seed in range(25):
        rows = getattr(np.random.default_rng(seed), draw)(size=(40, width)).round(2)
        rows[0] *= seed % 5 > 0  # as a run that starts from rest
        assert open_samples(table("", rows)).n_rows == 40


def test_a_model_finds_its_years_by_name_and_never_by_position(table):
    model = GaussianMixture().fit(table("2018,2019,2020\n", FRACTIONS))
    other = table("2020,2018,2019\n", FRACTIONS[:2, [2, 0, 1]])
    assert model.score(other) == model.score(FRACTIONS[:2])
    with pytest.raises(ValueError, match="no column or variable '2018'"):
        model.score(table("2019,2020,2021\n", FRACTIONS))


def test_skip_rows_is_remembered_but_costs_a_clean_file_no_rows(table):
    path = table("calibration\nx,y,z\n7,8,8\n7,9,9\na,b,c\n", FRACTIONS)
    with pytest.raises(ValueError, match="'a' in column 'x'"):
        GaussianMixture().fit(path)
    model = GaussianMixture().fit(open_samples(path, skip_rows=4))
    clean = table("a,b,c\n", FRACTIONS, name="clean.csv")
    assert model.score(path) == model.score(clean) == model.score(FRACTIONS)


def test_skip_rows_reaches_far_and_says_when_it_is_only_remembered(cli, table):
    path = table("9,9,9\n" * 100_000, FRACTIONS)
    for command in ["fit", "-o"], ["stream", "--state"]:
        flags = "-k", 1, "--skip-rows", 100_000, "--json"
        assert cli(command[0], path, *flags, command[1], command[0]).json["n_rows"] == 30
    with pytest.warns(UserWarning, match="first 100000 lines .* as in the fit"):
        assert len(load("fit").predict(path)) == 30


def test_no_header_goes_by_position_past_a_header_that_does_not_fit(table):
    samples = open_samples(table("a,b\n", FRACTIONS), header=False)
    assert samples.features is None
    np.testing.assert_array_equal(read_all(samples), FRACTIONS)


@pytest.mark.parametrize("arguments", [{"header": 0}, {"skip_rows": -1}, {"skip_rows": [1]}])
def test_a_layout_that_pandas_would_take_is_refused_by_name(table, arguments):
    with pytest.raises(ValueError, match=next(iter(arguments))):
        open_samples(table("", FRACTIONS), **arguments)


@pytest.mark.parametrize("command", [["fit", "-o"], ["stream", "--state"]])
def test_units_are_kept_for_tables_and_plots(cli, table, command):
    path = table("time,sst,wind,n\nUTC,degree_C,m/s,1\n", FRACTIONS, "2020-01-01,")
    result = cli(command[0], path, "-k", 1, "--json", command[1], "m.json").json
    assert (result["features"], result["units"]) == (
        ["sst", "wind", "n"],
        ["degree_C", "m/s", None],
    )
    assert "wind (m/s)" in cli("show", "m.json").out
    mixture = pickle.loads(pickle.dumps(load("m.json").mixture_.marginal(["sst", "wind"])))
    assert "sst (degree_C)" in repr(mixture)
    assert plot.mixture(mixture).axes[0].get_xlabel() == "sst (degree_C)"
    with pytest.warns(UserWarning, match="'wind' .* is in 'knots', where 'm/s' is expected"):
        mixture.logpdf(table("sst,wind,n\ndegree_C,knots,1\n", FRACTIONS))


def test_a_row_that_has_the_names_asked_for_is_no_row_of_units(table):
    path = table("time,sst,wind\ns,K,m/s\n", FRACTIONS)
    np.testing.assert_array_equal(read_all(open_samples(path, ["K", "m/s"])), FRACTIONS[:, 1:])
