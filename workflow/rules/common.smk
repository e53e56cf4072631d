import math
import uuid
from pathlib import Path

from flowcarve.core.errors import FlowcarveError
from flowcarve.paper.jobs.config import check_config
from flowcarve.paper.jobs.fingerprint import fingerprint, local_sources
from flowcarve.paper.jobs.stamps import Stamp
from flowcarve.paper.jobs.supervise import Supervisor
from flowcarve.paper.studies import grid
from flowcarve.tracking.uploader import has_work
from flowcarve.tracking.records import listed

try:
    check_config(config, Path(workflow.basedir, "workflow/schemas/config.schema.yaml"))
    CHOSEN_CELLS = grid.matching(config["calibration"]["cells"])
except FlowcarveError as error:
    raise SystemExit(f"flowcarve: {error}")

OUT = str(Path(config["outdir"]))
STUDIES = config["studies"]
CALIBRATION = config["calibration"]
ANALYSES = {analysis["name"]: analysis for analysis in config["analyses"]}
# Everything that passes through select, sample, train and infer.
ONE = {"replicates": 1, "shard": 1}
RUNS = STUDIES | {
    "accuracy": config["accuracy"],
    "simulated": config["accuracy"],
    "authors_recipe": config["authors_recipe"],
    "spline_example": ONE,
    "lasso_example": ONE,
    "pbmc": ONE | {"authors_way": config["pbmc"]["authors_way"]},
}
FIGURES = {1: "spline_example", 2: None, 3: None, 4: "lasso_example"} | {
    study["figure"]: name for name, study in STUDIES.items()
}
# No job's result depends on these modules, which only keep its record.
RECORDING = ("tracking", "paper.jobs.flow_runs", "paper.jobs.job")
# A study's file imports every stage, but a stage's result does not depend on the later ones.
AFTER_TRAINING = (
    "inference",
    "flows.diagnostics",
    "paper.studies.authors",
    "paper.studies.flow_mle",
    "paper.studies.lasso_pivots",
    "paper.studies.readings",
    "paper.studies.scoring",
    *RECORDING,
)
AFTER_SAMPLING = ("flows.flow", "flows.training", *AFTER_TRAINING)
supervisor = Supervisor(config)


wildcard_constraints:
    study="|".join(RUNS),
    cell="|".join(grid.CELLS),
    shard=r"\d+",
    number=r"\d+",
    name=r"[\w-]+",


def job(call, group, uses=(), later=RECORDING, **settings):
    """What a rule runs, with a hash of its code. A change to any of it reruns the rule."""
    modules = (f"paper.jobs.{call.split(':')[0]}", *uses)
    return {
        "call": call,
        "study": group,
        "settings": settings,
        "code": fingerprint(modules, later),
    }


def stamped(describe):
    """A rule's `job` parameter. Reading it also forces the job, unless its stamp is current."""

    def parameter(wildcards, input, output):
        described = describe(wildcards) if callable(describe) else describe
        if not Stamp.of(OUT, described, input, output).is_stored():
            workflow.dag.forcefiles.update(output)
        return described

    return parameter


def stage(call, later=RECORDING, **extra):
    def describe(wildcards):
        run = RUNS[wildcards.study]
        first = int(wildcards.shard) * run["shard"]
        own = {key: value for key, value in run.items() if key not in ("shard", "figure")}
        return job(
            call,
            wildcards.study,
            (f"paper.studies.{wildcards.study}",),
            # This example picks its data set by two p-values, so its first stage infers too.
            RECORDING if wildcards.study == "lasso_example" else later,
            study=wildcards.study,
            seed=config["seed"],
            recipe=config["recipe"],
            first=first,
            stop=min(first + run["shard"], run["replicates"]),
            **own,
            **extra,
        )

    return stamped(describe)


def calibration_shard(wildcards):
    first = int(wildcards.shard) * CALIBRATION["shard"]
    return job(
        "calibrate:run",
        "calibration",
        cell=wildcards.cell,
        seed=config["seed"],
        first=first,
        stop=min(first + CALIBRATION["shard"], CALIBRATION["replicates"]),
    )


def shard_rows(study):
    count = math.ceil(RUNS[study]["replicates"] / RUNS[study]["shard"])
    return [f"{OUT}/work/{study}/{shard}/rows.zip" for shard in range(count)]


def study_data(wildcards):
    return {"pbmc": [f"{OUT}/work/pbmc/cells.zip"]}.get(wildcards.study, [])


def count_files(counts):
    """The user's own files. The named data sets need none."""
    if counts in ("stand-in", "paper", "authors"):
        return []
    if Path(counts).is_dir():
        return sorted(str(path) for path in Path(counts).iterdir() if path.is_file())
    return [counts]


def cell_files():
    pbmc = config["pbmc"]
    return count_files(pbmc["counts"]) + ([pbmc["labels"]] if pbmc["labels"] else [])


def figure_data(wildcards):
    study = FIGURES[int(wildcards.number)]
    if study in STUDIES:
        return [f"{OUT}/work/{study}/summary.zip"]
    if study == "lasso_example":  # its caption says how often the study finds the same
        return [*shard_rows(study), f"{OUT}/replicates/lasso.csv"]
    return shard_rows(study) if study else []


def figure_job(wildcards):
    number = int(wildcards.number)
    study = FIGURES[number]
    size = {"replicates": STUDIES[study]["replicates"]} if study in STUDIES else {}
    return job("draw:figure", study or "diagrams", number=number, study=study, **size)


def selector_files(wildcards):
    """The files behind `select: module:function`, so that editing one reruns the analysis."""
    return local_sources(ANALYSES[wildcards.name]["select"].rpartition(":")[0])


def undelivered():
    """One small job if records are waiting, since a run with no job never starts the uploader."""
    waiting = has_work(OUT) or listed(OUT, "running")
    return [f"{OUT}/records/wake-{uuid.uuid4().hex}"] if waiting else []


def marker_keys(*keys):
    """Return these keys of the config's `markers`, with their values."""
    return {key: config["markers"][key] for key in keys}
