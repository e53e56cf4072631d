"""Running the whole workflow with a progress display, and then saying where its results are."""

import os
import subprocess
import sys
from pathlib import Path

import yaml

PACKAGE = Path(__file__).parents[2]  # the folder of flowcarve itself
# The place of each result, within the output folder.
RESULTS = {
    "Figures": "figures",
    "PBMC table": "tables/pbmc.md",
    "Claims": "tables/claims.md",
    "Accuracy": "tables/accuracy.md",
    "Lengths": "tables/authors_recipe.md",
    "Calibration": "tables/calibration.md",
    "Simulated": "tables/simulated.md",
    "Analyses": "analyses",
    "Markers": "markers",
}
# With any of these options of Snakemake, the config files may not say where the results are.
ELSEWHERE = ("--config", "-C", "--directory", "-d")


def run(paper: bool, configs: list[Path], cores: str, others: list[str]) -> int:
    """Run Snakemake, print where the results are, and return Snakemake's exit code.

    Args:
        paper: Whether to put `config/paper.yaml` before the other config files.
        configs: Config files, of which a later one overrides an earlier.
        cores: The value of Snakemake's `--cores`.
        others: Further arguments, which go to Snakemake as they are.
    """
    # The workflow's files are either packaged with flowcarve, or at the root of the checkout.
    root = PACKAGE / "packaged" if (PACKAGE / "packaged").is_dir() else PACKAGE.parent.parent
    if paper:
        configs = [root / "config" / "paper.yaml", *configs]
    flags = {argument.partition("=")[0] for argument in others}
    command = [sys.executable, "-m", "snakemake", *others]
    command += ["--snakefile", str(root / "Snakefile"), "--cores", cores]
    if "--logger" not in flags and sys.stderr.isatty():  # in a file, its bars would show nothing
        command += ["--logger", "rich"]
    if configs:
        command += ["--configfile", *map(str, configs)]
    code = subprocess.call(command)
    outdir = _find_outdir([root / "config" / "config.yaml", *configs])
    if not outdir or flags.intersection(ELSEWHERE):
        return code
    lines = signposts(outdir)
    if lines:
        heading = "The results are in" if code == 0 else "The run failed. Finished results are in"
        print(f"\n{heading} {outdir}:", *lines, sep="\n  ", file=sys.stderr)
    return code


def signposts(outdir: Path) -> list[str]:
    """Return a line for each result that exists, and for the report and MLflow, which show them."""
    places = {
        name: str(outdir / path) for name, path in RESULTS.items() if (outdir / path).exists()
    }
    if not places:
        return []
    is_run_by_make = "MAKELEVEL" in os.environ
    is_quick = outdir == Path("results/quick")
    if (outdir / "report.html").exists():
        places["Report"] = str(outdir / "report.html")
    elif is_run_by_make and is_quick:
        places["Report"] = "make report"
    places["MLflow"] = f"flowcarve ui {outdir}"
    if is_run_by_make:
        places["MLflow"] = "make ui" if is_quick else f"make ui OUTDIR={outdir}"
    return [f"{name:<12}{place}" for name, place in places.items()]


def _find_outdir(configs: list[Path]) -> Path | None:
    """Return the last output folder that the config files name, or None if one cannot be read."""
    try:
        contents = [yaml.safe_load(path.read_bytes()) for path in configs]
    except (OSError, yaml.YAMLError):  # Snakemake has already reported it
        return None
    outdirs = [
        config["outdir"] for config in contents if isinstance(config, dict) and "outdir" in config
    ]
    return Path(str(outdirs[-1]))
