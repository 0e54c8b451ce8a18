import json
import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy.io import loadmat

from skbipde.__main__ import main
from skbipde.cli.geometry import lay_out
from skbipde.io import Field

X, T = np.linspace(0, 1, 33), np.linspace(0, 1, 11)
WAVE = np.exp(-0.02 * (2 * np.pi) ** 2 * T[:, None]) * np.sin(2 * np.pi * (X - 0.3 * T[:, None]))


@pytest.fixture
def invert(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def invert(command, **arrays):
        np.savez("data.npz", **arrays)
        try:
            status = main(["invert", *command.split()])
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return invert


def answer(result):
    status, out, err = result
    report = json.loads(out)
    assert (status, err, report["warnings"]) == (0, "", [])
    assert report["std"].keys() == report["coefficients"].keys()
    return report["coefficients"]


def test_the_diagnosis_is_printed_and_the_fit_is_drawn(invert, run, tmp_path):
    status, out, _ = invert("burgers data.npz --plot fit.png", u=run.data[0], x=run.x, t=run.t)
    assert status == 0
    assert "64 positions in [-1, 1], at 21 times from 0 to 0.4" in out
    assert float(out.split("nu = ")[1].split()[0]) == pytest.approx(0.05, 1e-4)
    assert (tmp_path / "fit.png").read_bytes().startswith(b"\x89PNG")


def test_poisson_takes_its_source_and_its_sides(invert):
    command = "poisson data.npz --json --source -4e-3 --boundary x-=0 --boundary x+=insulated"
    assert answer(invert(command, u=1e-3 * X * (X - 2), x=X)) == pytest.approx({"D": 2})


def test_what_the_data_cannot_tell_is_null_with_a_warning(invert):
    report = json.loads(invert("poisson data.npz --json", u=X, x=X)[1])
    assert report["std"] == {"D": None}
    assert "source is zero" in report["warnings"][0]


def test_a_periodic_grid_may_repeat_its_end(invert):
    command = "advection-diffusion data.npz --json --boundary periodic"
    assert answer(invert(command, u=WAVE, x=X, t=T)) == pytest.approx({"D": 0.02, "c": 0.3}, 1e-4)


@pytest.mark.slow
def test_heat_from_uneven_sensors_and_fishers_front(invert):
    x = X**1.3
    u = 20 + np.exp(-0.1 * np.pi**2 * T[:, None]) * np.cos(np.pi * x)
    result = invert("heat data.npz --json --boundary insulated", u=u, x=x, t=T)
    assert answer(result) == pytest.approx({"D": 0.1}, 1e-3)
    # The travelling wave of Ablowitz and Zeppetella.
    u = 3 / (1 + np.exp(np.sqrt(2 / 0.06) * (X - 0.3) - 5 / 3 * T[:, None])) ** 2
    result = invert("fisher-kpp data.npz --json --capacity fit", u=u, x=X, t=T)
    assert answer(result) == pytest.approx({"D": 0.01, "r": 2, "K": 3}, 5e-3)


@pytest.mark.slow
def test_the_published_kdv_run(invert, public_data):
    result = invert(f"kdv {public_data / 'raissi_pinns/KdV.mat'} --json")
    assert answer(result) == pytest.approx({"a": 1, "b": 0.0025}, 1e-3)


@pytest.mark.slow
def test_the_published_shock_gives_one_answer_in_every_format(invert, public_data, figure):
    contents = loadmat(path := public_data / "raissi_pinns/burgers_shock.mat")
    t, x = np.meshgrid(contents["t"], contents["x"])
    long = pd.DataFrame({"t": t.ravel(), "x": x.ravel(), "u": contents["usol"].ravel()})
    long.sample(frac=1, random_state=0).to_csv("shuffled.csv", index=False)
    with open("german.csv", "w") as file:
        file.write("Versuch 3;;\n" + long.to_csv(sep=";", decimal=",", index=False))
    long.to_excel("book.xlsx", index=False)
    files = [path, "shuffled.csv", "german.csv", "book.xlsx"]
    nu = np.array([answer(invert(f"burgers {name} --json"))["nu"] for name in files])
    assert np.abs(figure("relative errors", nu * np.pi / 0.01 - 1)).max() < 1e-4
    np.testing.assert_allclose(nu, nu[0], rtol=1e-9)


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("wave data.npz", "invalid choice"),
        ("heat absent.csv", "absent.csv: No such file"),
        ("heat .", "not a regular file"),
        ("heat data.npz --u v", "option --u is 'v'"),
        ("heat data.npz --gamma 2", "belongs to burgers"),
        ("heat data.npz --boundary open", "does not know 'open'"),
        ("heat data.npz --boundary w-=0", "sides are"),
        ("heat data.npz --domain 0 1 2", "needs 2 numbers"),
        ("heat data.npz --domain 0 0.5", "outside the domain"),
        ("heat data.npz --noise -1", "noise must be"),
        ("heat data.npz --plot nowhere/fit.png", "folder that exists"),
        ("heat data.npz --plot data.npz", "ends in .png"),
        ("poisson data.npz", "one steady state"),
    ],
)
def test_bad_input_gets_one_line_and_a_failing_status(invert, command, message):
    status, out, err = invert(command, u=WAVE, x=X, t=T)
    assert status
    assert (out, err.count("\n")) == ("", 1)
    assert message in err


@pytest.mark.parametrize(
    ("x", "gridded"),
    [(np.round(X / 3, 4), True), (np.float32(X / 3), True), (X + 0.002 * np.sin(9 * X), False)],
)
def test_rounded_positions_are_a_grid_and_uneven_ones_are_sensors(x, gridded):
    params = lay_out(Field(WAVE, x.astype(float), T), True, None, False)[1]
    assert ("sensors" not in params) == gridded


def test_a_lost_position_is_a_gap_and_a_period_is_not_guessed(rng):
    u, params = lay_out(Field(np.delete(WAVE, 5, 1), np.delete(X, 5), T), True, None, False)
    assert (np.isnan(u).all(axis=0).nonzero()[0].tolist(), params) == ([5], {"domain": [[0, 1]]})
    assert lay_out(Field(WAVE[:, :-1], X[:-1], T), True, None, True)[1] == {"domain": [[0, 1]]}
    noisy = Field(WAVE + rng.normal(size=WAVE.shape), X, T)
    assert lay_out(noisy, True, None, True)[1] == {"domain": [[0, 1]]}
    with pytest.raises(ValueError, match="--domain"):
        lay_out(noisy._replace(x=32 * X), True, None, True)
    assert lay_out(noisy, True, [0, 1], True)[0].shape == (11, 32)


def test_help_loads_no_large_library():
    command = [sys.executable, "-X", "importtime", "-m", "skbipde", "invert", "--help"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "fisher-kpp" in result.stdout
    assert "numpy" not in result.stderr


@pytest.mark.parametrize("terminal", [pytest.param(False, marks=pytest.mark.slow), True])
def test_standard_error_shows_progress_on_a_terminal_and_nothing_else(tmp_path, terminal):
    np.savez(tmp_path / "data.npz", u=X * (1 - X), x=X)
    ours, theirs = pytest.importorskip("pty").openpty() if terminal else os.pipe()
    command = [sys.executable, "-m", "skbipde", "invert", "poisson", "data.npz", "--source", "2"]
    env = {key: value for key, value in os.environ.items() if not key.startswith("TF_")}
    subprocess.run(
        command, cwd=tmp_path, env=env, stdout=subprocess.DEVNULL, stderr=theirs, check=True
    )
    os.write(theirs, b"end")
    shown = os.read(ours, 10**5)
    os.close(ours), os.close(theirs)
    assert (b"Fitting: 0 s" in shown) == terminal
    assert b"\n" not in shown
