"""What the Snakefile does around the jobs: check the config, hold the folder, run the courier."""

import subprocess
import sys
import time
from pathlib import Path
from typing import Any

import jsonschema
import yaml
from filelock import FileLock, Timeout

from flowcarve.errors import FlowcarveError
from flowcarve.tracking.records import Record, close_abandoned, listed


def check_config(config: dict[str, Any], schema: Path) -> None:
    validator = jsonschema.Draft202012Validator(yaml.safe_load(schema.read_text(encoding="utf-8")))
    if error := jsonschema.exceptions.best_match(validator.iter_errors(config)):
        where = ".".join(map(str, error.absolute_path)) or "the top level"
        known = (
            f" Known keys: {', '.join(error.schema['properties'])}."
            if error.validator == "additionalProperties"
            else ""
        )
        raise FlowcarveError(f"Bad config at {where}: {error.message}.{known}")
    names = [analysis["name"] for analysis in config["analyses"]]
    if len(set(names)) < len(names):
        raise FlowcarveError("Bad config at analyses: two analyses have the same name.")
    for name in config["studies"]:
        if not (Path(__file__).parent.parent / "studies" / f"{name}.py").exists():
            raise FlowcarveError(f"Bad config at studies: there is no study named {name!r}.")


class Supervisor:
    """Its lock dies with the process, so a killed run never needs unlocking by hand."""

    def __init__(self, outdir: str) -> None:
        self.outdir, self.started = Path(outdir), time.time()
        self.lock = FileLock(self.outdir / "records" / "run.lock", thread_local=False)
        self.courier: subprocess.Popen[bytes] | None = None

    def start(self) -> None:
        (self.outdir / "records").mkdir(parents=True, exist_ok=True)
        try:
            self.lock.acquire(timeout=0)
        except Timeout:
            raise FlowcarveError(
                f"Another run is using {self.outdir}. Wait, or set another outdir."
            ) from None
        close_abandoned(self.outdir)
        for scratch in self.outdir.rglob(f".{'[0-9a-f]' * 32}.part*"):
            scratch.unlink(missing_ok=True)
        command = [sys.executable, "-m", "flowcarve.tracking.courier", str(self.outdir)]
        self.courier = subprocess.Popen(command, stdin=subprocess.PIPE)

    def finish(self) -> None:
        """Wait for the last deliveries, then repeat this run's errors where they can be seen."""
        if self.courier is None:
            return
        close_abandoned(self.outdir)
        self.courier.communicate()
        self.lock.release()
        paths = listed(self.outdir, "pending") + listed(self.outdir, "delivered")
        for record in (Record.read(path) for path in paths if path.stat().st_mtime >= self.started):
            if record.status == "FAILED":
                print(f"\nflowcarve: {record.name} failed: {record.tags['error']}", file=sys.stderr)
