"""Running one Snakemake job as a tracked run, with short messages for bad input.

The workflow's rules call `run`, which finds the function that does the work and hands it a `Job`.
That function's parameter must be `job: Job[Kind]`. The annotation is read at run time, and `Kind`
is the class that is built from the rule's settings.

Each job leaves a log, and a record for MLflow. One that finishes also leaves a stamp, which says
what its outputs were made from.
"""

import importlib
import resource
import sys
import traceback
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Generic, TypeVar, get_args

from flowcarve import __version__
from flowcarve.core import storage
from flowcarve.core.errors import FlowcarveError
from flowcarve.paper.jobs.stamps import Stamp
from flowcarve.tracking import workflow_run
from flowcarve.tracking.records import Record, recording, within

MOST_HASHES = 40  # of inputs, that are recorded as tags
UNFINISHED = (
    "This job is still running, or it was interrupted or killed, perhaps for lack of memory."
)
Settings = TypeVar("Settings", covariant=True)


@dataclass(frozen=True)
class Job(Generic[Settings]):
    """All that a job's function is given.

    Attributes:
        inputs: The input files, by the names that the rule gives them.
        outputs: The output files, by the names that the rule gives them.
        settings: The rule's settings, usually as a class from `settings.py`.
        record: The record that goes to MLflow, to which the job adds its metrics and tags.
        threads: The number of threads that Snakemake allows the job.
    """

    inputs: dict[str, list[Path]]
    outputs: dict[str, Path]
    settings: Settings
    record: Record
    threads: int

    def input(self, name: str) -> Path:
        """Return the first file of the input with this name."""
        return self.inputs[name][0]

    @property
    def study(self) -> str:
        """The study that the job belongs to, or else the kind of work that it does."""
        return self.record.tags["study"]

    @property
    def origin(self) -> dict[str, Any]:
        """The settings that identify this job's files, so that one from elsewhere is noticed."""
        params = self.record.params | {"study": self.study}
        keys = "study", "cell", "seed", "recipe", "first", "stop"
        return {key: params[key] for key in keys if key in params}

    def save(self, kind: str, content: Any) -> None:
        """Store `content` in the output named `kind`, marked with this job's origin."""
        storage.save(self.outputs[kind], kind, content, self.origin)

    def load(self, kind: str, *classes: type) -> Any:
        """Return the content of the input named `kind`, which may hold these stored classes."""
        return storage.load(self.input(kind), kind, *classes, origin=self.origin)

    def shards(self) -> Iterator[list[dict[str, Any]]]:
        """Return the rows of each shard, or batch of replicates, reading one file at a time."""
        return (storage.load(path, "rows", origin=self.origin) for path in self.inputs["rows"])

    def show_outputs(self) -> None:
        """Attach the outputs to the MLflow run."""
        self.record.artifacts += map(str, self.outputs.values())


def run(snakemake: Any) -> None:
    """Run the job that Snakemake's script object describes, and exit the process if it fails.

    `snakemake.params.job` holds the job's study, its settings, the hash of its code, and the
    function to call, as "module:function" in this package.
    """
    description = snakemake.params.job
    outdir = snakemake.config["outdir"]
    settings = description["settings"]
    inputs = {
        name: [Path(path) for path in ([paths] if isinstance(paths, str) else paths)]
        for name, paths in snakemake.input.items()
    }
    outputs = {name: Path(path) for name, path in snakemake.output.items()}
    run_name = " ".join([snakemake.rule, *map(str, snakemake.wildcards)])
    tags = {"stage": snakemake.rule, "outdir": str(outdir), "version": __version__}
    params = {"seed": snakemake.config["seed"]} | settings
    tags |= {"study": description["study"], "code": description["code"]}
    record = Record(
        workflow_run.EXPERIMENT,
        run_name,
        params,
        tags,
        parent=workflow_run.under_way(outdir),
        inputs=within(outdir, snakemake.input),
        outputs=within(outdir, snakemake.output),
    )
    log = Path(snakemake.log[0])
    _write_log(log, UNFINISHED)  # a job that is killed gets no later chance to say so
    try:
        with recording(outdir, record):
            stamp = Stamp.of(outdir, description, snakemake.input, snakemake.output)
            stamp.path.unlink(missing_ok=True)  # a job that is cut short leaves nothing current
            hashes = zip(map(Path, snakemake.input), stamp.inputs[:MOST_HASHES], strict=False)
            for path, sha256 in hashes:
                record.tags[f"sha256 {path.parent.name} {path.name}"] = str(sha256)
            module_name, function_name = description["call"].split(":")
            module = importlib.import_module(f"flowcarve.paper.jobs.{module_name}")
            function = getattr(module, function_name)
            (settings_class,) = get_args(function.__annotations__["job"])
            function(Job(inputs, outputs, settings_class(**settings), record, snakemake.threads))
            stamp.write()
            peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
            # macOS counts the peak memory in bytes, and Linux in kilobytes.
            units_per_mb = 2**20 if sys.platform == "darwin" else 2**10
            record.log({"peak_memory_mb": peak / units_per_mb})
    except KeyboardInterrupt:  # Snakemake says that the run was stopped, and the log says enough
        sys.exit(130)
    except Exception as error:
        explains_itself = isinstance(error, FlowcarveError | OSError)
        message = str(error) if explains_itself else traceback.format_exc()
        print(f"flowcarve: {message}", file=sys.stderr)
        _write_log(log, message)
        sys.exit(1)
    lines = [f"{key} = {value:g}" for key, value, _ in record.metrics]
    _write_log(log, "\n".join(lines))


def _write_log(log: Path, text: str) -> None:
    """Replace the job's log with `text`."""
    with suppress(OSError):  # a full disk must not turn finished work into a failure
        storage.write_text(log, text + "\n")
