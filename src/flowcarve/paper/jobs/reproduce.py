"""Run the workflow with a progress display, and then say where its results are."""

import os
import subprocess
import sys
from pathlib import Path

import yaml

PACKAGE = Path(__file__).parents[2]
RESULTS = {
    "Figures": "figures",
    "PBMC table": "tables/pbmc.md",
    "Claims": "tables/claims.md",
    "Accuracy": "tables/accuracy.md",
    "Calibration": "tables/calibration.md",
    "Simulated": "tables/simulated.md",
    "Analyses": "analyses",
    "Markers": "markers",
}
# With these of Snakemake's options, the config files no longer say where the results are.
ELSEWHERE = ("--config", "-C", "--directory", "-d")


def run(paper: bool, configs: list[Path], cores: str, others: list[str]) -> int:
    """Returns Snakemake's exit code. `others` are its own arguments."""
    root = PACKAGE / "packaged" if (PACKAGE / "packaged").is_dir() else PACKAGE.parent.parent
    if paper:
        configs = [root / "config" / "paper.yaml", *configs]
    given = {argument.partition("=")[0] for argument in others}
    command = [sys.executable, "-m", "snakemake", *others]
    command += ["--snakefile", str(root / "Snakefile"), "--cores", cores]
    if "--logger" not in given and sys.stderr.isatty():  # in a file, its bars would show nothing
        command += ["--logger", "rich"]
    if configs:
        command += ["--configfile", *map(str, configs)]
    code = subprocess.call(command)
    outdir = _outdir([root / "config" / "config.yaml", *configs])
    if outdir and not given.intersection(ELSEWHERE) and (lines := signposts(outdir)):
        heading = "The results are in" if code == 0 else "The run failed. Finished results are in"
        print(f"\n{heading} {outdir}:", *lines, sep="\n  ", file=sys.stderr)
    return code


def signposts(outdir: Path) -> list[str]:
    """A line for each result that exists, and for the two ways to browse them."""
    places = {
        name: str(outdir / path) for name, path in RESULTS.items() if (outdir / path).exists()
    }
    if not places:
        return []
    by_make, quick = "MAKELEVEL" in os.environ, outdir == Path("results/quick")
    if (outdir / "report.html").exists():
        places["Report"] = str(outdir / "report.html")
    elif by_make and quick:
        places["Report"] = "make report"
    places["MLflow"] = f"flowcarve ui {outdir}"
    if by_make:
        places["MLflow"] = "make ui" if quick else f"make ui OUTDIR={outdir}"
    return [f"{name:<12}{place}" for name, place in places.items()]


def _outdir(configs: list[Path]) -> Path | None:
    """The last one that is named. Snakemake has already reported a file that cannot be read."""
    try:
        settings = [yaml.safe_load(path.read_bytes()) for path in configs]
    except (OSError, yaml.YAMLError):
        return None
    named = [each["outdir"] for each in settings if isinstance(each, dict) and "outdir" in each]
    return Path(str(named[-1]))
