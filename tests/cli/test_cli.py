"""The command line, and installs outside the checkout."""

import os
import shutil
import subprocess
import sys
import tomllib

import pandas as pd
import pytest
from helpers import ROOT
from sklearn.datasets import load_diabetes

import flowcarve
from flowcarve.cli import main

INFER = ["infer", "diabetes.csv", "--response", "target", "--select", "lasso-cv"]


def run(folder, *arguments, program=(sys.executable, "-m", "flowcarve"), env=None):
    return subprocess.run(
        [*program, *arguments], cwd=folder, capture_output=True, text=True, env=env
    )


@pytest.fixture
def folder(tmp_path):
    load_diabetes(as_frame=True, scaled=False).frame.to_csv(tmp_path / "diabetes.csv", index=False)
    return tmp_path


@pytest.mark.slow
def test_the_command_gives_the_apis_table(folder):
    done = run(folder, *INFER, "--predictors", "BMI", "age,bp", "--out", "found", "--level", "0.9")
    frame = pd.read_csv(folder / "diabetes.csv")
    expected = flowcarve.infer(frame[["age", "bmi", "bp"]], frame.target, "lasso-cv", level=0.9)
    assert done.stdout.startswith(expected.summary()), done.stderr
    assert pd.read_csv(folder / "found/table.csv").ci_low.to_numpy() == pytest.approx(
        expected.table.ci_low.to_numpy()
    )
    assert "data:image/png;base64" in (folder / "found/report.html").read_text()


@pytest.mark.slow
def test_settings_a_formula_kept_terms_and_the_joint_set(folder):
    select, formula = "stepwise(criterion=bic)", "log(target) ~ bmi + poly(age, 2) + C(sex) + s6"
    options = "--formula", formula, "--keep", "sex", "poly(age, 2)", "--joint", "--recipe", "light"
    done = run(folder, "infer", "diabetes.csv", "--select", select, "--no-robust", *options)
    assert "In every model: poly(age, 2), C(sex)." in done.stdout, done.stderr
    terms = pd.read_csv(folder / "flowcarve-out/terms.csv")
    assert list(terms.df[:3]) == [1, 2, 1]
    result = flowcarve.load(folder / "flowcarve-out/result.zip")
    assert result.joint.contains(result.table.estimate)
    assert "Joint confidence set" in (folder / "flowcarve-out/report.html").read_text()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--response nope --select stepwise", "not a column"),
        ("--response target --select absent:f", "cannot be imported"),
        ("--response target --select stepwise --out diabetes.csv/x", "Cannot write"),
    ],
)
@pytest.mark.slow
def test_an_error_is_one_line(folder, flags, message):
    done = run(folder, "infer", "diabetes.csv", *flags.split())
    assert done.returncode == 1
    assert message in done.stderr
    assert len(done.stderr.splitlines()) == 1
    assert not (folder / "flowcarve-out").exists()


def test_the_version_is_the_packages(capsys):
    main.app(["--version"], standalone_mode=False)
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    assert capsys.readouterr().out == f"flowcarve {project['version']}\n"


def test_make_finds_a_python_under_any_name_or_says_why_not(tmp_path):
    def find():
        script = [ROOT / "tools/find-python"]
        return subprocess.run(script, env={"PATH": str(tmp_path)}, capture_output=True, text=True)

    assert "No Python was found" in find().stderr
    old = tmp_path / "python3"
    old.write_text('#!/bin/sh\necho Python 3.9.2\ntest "$1" = --version\n')
    old.chmod(0o755)
    assert find().returncode == 1
    assert "python3 is Python 3.9.2" in find().stderr
    (tmp_path / "python").symlink_to(sys.executable)
    assert find().stdout == "python\n"


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_installed_outside_the_checkout(folder, source):
    copy, site = folder / "copy", folder / "site"
    ignored = shutil.ignore_patterns(".*", "results", "__pycache__")
    shutil.copytree(ROOT, copy, ignore=ignored)
    if source == "wheel":
        subprocess.run([sys.executable, "-m", "build", "--no-isolation"], cwd=copy, check=True)
        (wanted,) = copy.glob("dist/*.whl")
    else:
        git = [
            "git",
            "-c",
            "user.name=test",
            "-c",
            "user.email=test@example.invalid",
            "-c",
            "commit.gpgsign=false",
        ]
        for step in (["init", "-q"], ["add", "."], ["commit", "-qm", "test"]):
            subprocess.run([*git, *step], cwd=copy, check=True)
        wanted = f"git+{copy.as_uri()}"
    subprocess.run(
        [
            sys.executable,
            "-m",
            "pip",
            "install",
            "--no-deps",
            "--no-build-isolation",
            "--target",
            site,
            wanted,
        ],
        check=True,
    )
    shutil.rmtree(copy)
    selector = "lasso-cv" if source == "wheel" else "screen(k=1)"  # compile in one of them
    env, program = os.environ | {"PYTHONPATH": str(site)}, [site / "bin/flowcarve"]
    assert "bmi" in run(folder, *INFER[:-1], selector, program=program, env=env).stdout
    done = run(
        folder,
        "reproduce",
        "results/quick/figures/figure2.png",
        "--cores",
        "1",
        program=program,
        env=env,
    )
    assert done.returncode == 0, done.stderr
    assert str(site / "flowcarve/packaged") in done.stdout + done.stderr
    assert (folder / "results/quick/figures/figure2.png").exists()
    assert "1 of 1 steps (100%) done" in done.stderr  # progress shows in a file too
    assert "Figures     results/quick/figures" in done.stderr
