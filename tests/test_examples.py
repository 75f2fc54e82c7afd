"""Each example runs, and reaches the answer that it is meant to show."""

import runpy
import sys

import pytest
from matplotlib import pyplot

from tests.helpers import ROOT
from tests.mosquitto import Broker


@pytest.fixture
def example(capsys, tmp_path, monkeypatch):
    def run(name, *arguments):
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr(sys, "argv", [name, *arguments])
        runpy.run_path(ROOT / "examples" / f"{name}.py")
        pyplot.close("all")
        return capsys.readouterr().out.splitlines()

    return run


def figure(line):
    return float(line.split()[-1])


def test_paper_figures(example, tmp_path):
    errors = [figure(line) for line in example("paper_figures")[:4]]
    assert max(errors[1::2]) < 1e-2 < 0.1 < min(errors[::2])
    assert len(list(tmp_path.glob("paper_figure_?.png"))) == 2


def test_bayesian_filter(example):
    assert figure(example("bayesian_filter")[-1]) < 0.04


def test_grid_regimes(example):
    cells, area = map(figure, example("grid_regimes")[-2:])
    assert (cells, area) == pytest.approx((1 / 3, 1 - 3**0.5 / 2), abs=0.01)


@pytest.mark.filterwarnings("ignore:.*groups could not")
def test_cell_regimes(example, tmp_path):
    lake, share, degrees = map(figure, example("cell_regimes"))
    assert (lake, share < 0.06, degrees < 0.8) == (32, True, True)
    assert (tmp_path / "cell_regimes.png").exists()


@pytest.mark.slow
def test_importance_sampling(example):
    assert figure(example("importance_sampling")[-1]) == pytest.approx(0.5, abs=0.05)


def test_photo_colours(example):
    assert figure(example("photo_colours")[-1]) < 1e-10


@pytest.mark.slow
def test_mqtt_monitor(example, tmp_path):
    with Broker(tmp_path) as broker:
        assert example("mqtt_monitor", str(broker.port))[-1].startswith("Alarm at reading 2500: ")


def test_deconvolution(example):
    ordinary, deconvolved = (float(line.split()[-5]) for line in example("deconvolution"))
    assert ordinary > 4
    assert deconvolved == 1
