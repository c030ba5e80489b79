import subprocess
import sys

import pytest

import jaxmlmc as ml
from jaxmlmc_models._text import parse_number
from jaxmlmc_models.cli._main import _cache_folder
from jaxmlmc_models.cli._spelling import spelling


def test_help_does_not_load_jax():
    command = [sys.executable, "-X", "importtime", "-m", "jaxmlmc_models.cli", "yaw", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "--direction-std" in done.stdout
    assert "jaxlib" not in done.stderr


@pytest.mark.parametrize(
    ("text", "tail", "statistic"),
    [
        ("Mean", "upper", ml.Mean()),
        ("mean - 2.5 std", "upper", ml.MeanPlusStd(-2.5)),
        ("mean+std", "upper", ml.MeanPlusStd(1.0)),
        ("var75", "upper", ml.Quantile(0.75)),
        ("VaR75", "lower", ml.Quantile(0.25)),
        ("cvar87.5", "lower", ml.CVaR(0.875, tail="lower")),
        ("var0.5%", "upper", ml.Quantile(0.005)),
    ],
)
def test_spellings(text, tail, statistic):
    assert spelling(text).statistic(bad_tail=tail) == statistic


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "name a command"),
        (["yaw", "--risk", "best"], "'best' is unknown"),
        (["yaw", "--risk", "cvar0.9"], "write cvar90"),
        (["yaw", "--risk", "var100"], "between 0 and 100"),
        (["yaw", "--risk", "kurtosis"], "no measure in watts"),
        (["yaw", "--speed-std", "-1"], "at least 0"),
        (["yaw", "--wind-speed", "nan"], "not a finite number"),
        (["yaw", "--seed", "1.5"], "whole number"),
        (["yaw", "--plot", "absent/farm.png"], "no folder absent"),
        (["yaw", "--plot", "farm.doc"], "must end in"),
        (["yaw", "absent.yaml"], "absent.yaml: No such file"),
        (["analyse", "."], "Check the path"),
        (["analyse", "samples.csv", "--rmse", "0"], "above 0"),
    ],
)
def test_bad_input_gets_one_line_and_status_2(jaxmlmc, arguments, message):
    status, out, err = jaxmlmc(*arguments)
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert message in err


def test_a_cache_that_cannot_be_made_is_left_out(monkeypatch, tmp_path):
    (tmp_path / "file").touch()
    monkeypatch.setenv("JAXMLMC_CACHE", str(tmp_path / "file" / "cache"))
    assert _cache_folder() is None
    monkeypatch.setenv("JAXMLMC_CACHE", str(tmp_path / "cache"))
    assert _cache_folder().is_dir()


def test_numbers():
    texts = ["1.0D-3", " 1,5 ", "\u22122", "1.5-100", "+.5e1"]
    assert [parse_number(text) for text in texts] == [1e-3, 1.5, -2, 1.5e-100, 5]
    for text in ["", "1.234,5", "1_0", "inf", "1e999", "1-100"]:
        with pytest.raises(ValueError, match="not a finite number"):
            parse_number(text)
