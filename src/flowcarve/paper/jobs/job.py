"""Run one Snakemake job as a tracked run, with short messages for bad input."""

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
from flowcarve.tracking.records import Record, recording

MOST_HASHES = 40
UNFINISHED = (
    "This job is still running, or it was interrupted or killed, perhaps for lack of memory."
)
Settings = TypeVar("Settings", covariant=True)


@dataclass(frozen=True)
class Job(Generic[Settings]):
    """Inputs and outputs are by the names that the rule gives them."""

    inputs: dict[str, list[Path]]
    outputs: dict[str, Path]
    settings: Settings
    record: Record
    threads: int

    def input(self, name: str) -> Path:
        return self.inputs[name][0]

    @property
    def origin(self) -> dict[str, Any]:
        """What identifies a shard's files, so that one copied from elsewhere is noticed."""
        known = self.record.params | {"study": self.record.study}
        keys = "study", "cell", "seed", "recipe", "first", "stop"
        return {key: known[key] for key in keys if key in known}

    def save(self, kind: str, content: Any) -> None:
        storage.save(self.outputs[kind], kind, content, self.origin)

    def load(self, kind: str, *classes: type) -> Any:
        return storage.load(self.input(kind), kind, *classes, origin=self.origin)

    def shards(self) -> Iterator[list[dict[str, Any]]]:
        """The rows of each, read one at a time."""
        return (storage.load(path, "rows", origin=self.origin) for path in self.inputs["rows"])

    def show_outputs(self) -> None:
        """Attach the outputs to the MLflow run."""
        self.record.artifacts += map(str, self.outputs.values())


def run(snakemake: Any) -> None:
    """`params.job` names the function to call, as "module:function" in this package."""
    described, outdir = snakemake.params.job, snakemake.config["outdir"]
    settings = described["settings"]
    inputs = {
        name: [Path(p) for p in ([paths] if isinstance(paths, str) else paths)]
        for name, paths in snakemake.input.items()
    }
    outputs = {name: Path(path) for name, path in snakemake.output.items()}
    name = " ".join([snakemake.rule, *map(str, snakemake.wildcards)])
    tags = {"stage": snakemake.rule, "outdir": str(outdir), "version": __version__}
    params = {"seed": snakemake.config["seed"]} | settings
    record = Record(described["study"], name, params, tags | {"code": described["code"]})
    log = Path(snakemake.log[0])
    _note(log, UNFINISHED)  # a job that is killed gets no later chance to say so
    try:
        with recording(outdir, record):
            stamp = Stamp.of(outdir, described, snakemake.input, snakemake.output)
            stamp.path.unlink(missing_ok=True)  # a job that is cut short leaves nothing current
            hashes = zip(map(Path, snakemake.input), stamp.inputs[:MOST_HASHES], strict=False)
            for path, sha256 in hashes:
                record.tags[f"sha256 {path.parent.name} {path.name}"] = str(sha256)
            module, function = described["call"].split(":")
            work = getattr(importlib.import_module(f"flowcarve.paper.jobs.{module}"), function)
            (kind,) = get_args(work.__annotations__["job"])
            work(Job(inputs, outputs, kind(**settings), record, snakemake.threads))
            stamp.write()
            peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
            record.log({"peak_memory_mb": peak / (2**20 if sys.platform == "darwin" else 2**10)})
    except KeyboardInterrupt:  # Snakemake says that the run was stopped, and the log says enough
        sys.exit(130)
    except Exception as error:
        is_plain = isinstance(error, FlowcarveError | OSError)
        message = str(error) if is_plain else traceback.format_exc()
        print(f"flowcarve: {message}", file=sys.stderr)
        _note(log, message)
        sys.exit(1)
    _note(log, "\n".join(f"{key} = {value:g}" for key, value, step in record.metrics if not step))


def _note(log: Path, text: str) -> None:
    with suppress(OSError):  # a full disk must not turn finished work into a failure
        storage.write_text(log, text + "\n")
