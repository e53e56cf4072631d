"""The logging of records as MLflow runs, with each nested under its parent and tied to its inputs.

Only the uploader's process imports this module, since it imports MLflow.
"""

import re
from pathlib import Path

from mlflow import MlflowClient
from mlflow.entities import Metric, Param, RunTag

from flowcarve.tracking.records import Record, makers, read_all

LONGEST_VALUE = 4_000  # characters of a tag or a parameter
MOST_INPUTS = 80  # runs that a job names as the makers of its inputs


class Delivery:
    """One pass of the uploader over an output folder's records.

    Attributes:
        artifact_root: Where a new experiment keeps its artifacts, or None for the store's choice.
        records: Every record of the folder, by its id.
        runs: The id of the MLflow run of each record that has been looked up.
    """

    def __init__(self, client: MlflowClient, outdir: Path, artifact_root: str | None) -> None:
        self.client = client
        self.artifact_root = artifact_root
        self.records = {record.id: record for record in read_all(outdir)}
        self.runs: dict[str, str] = {}

    def send(self, record: Record, files: Path) -> None:
        """Log a record as a run, with the contents of the folder `files` as its artifacts."""
        run = self._run_of(record)
        ended = int(1000 * record.ended)  # in milliseconds
        metrics = [
            Metric(_safe_key(name), value, ended, step) for name, value, step in record.metrics
        ]
        params = [
            Param(_safe_key(name), str(value)[:LONGEST_VALUE])
            for name, value in record.params.items()
        ]
        tags = [
            RunTag(_safe_key(name), value[:LONGEST_VALUE])
            for name, value in (record.tags | self._input_tags(record)).items()
        ]
        self.client.log_batch(run, metrics, params, tags)
        if files.is_dir():
            self.client.log_artifacts(run, str(files))
        self.client.set_terminated(run, record.status, ended)

    def _run_of(self, record: Record) -> str:
        """Return the id of a record's run, after creating that if need be.

        A parent's run is created for its first child, and is filled in when its own record is sent.
        A delivery that was cut short may also have left a run behind.
        """
        run = self._find_run(record)
        if run is None:
            tags = {"record": record.id}
            if record.parent in self.records:
                tags["mlflow.parentRunId"] = self._run_of(self.records[record.parent])
            experiment = self._experiment(record.study)
            created = self.client.create_run(
                experiment, int(1000 * record.started), tags, record.name
            )
            run = self.runs[record.id] = created.info.run_id
        return run

    def _find_run(self, record: Record) -> str | None:
        """Return the id of a record's run, or None if the store has none."""
        if record.id not in self.runs:
            experiment = self._experiment(record.study)
            found = self.client.search_runs([experiment], f"tags.record = '{record.id}'")
            if found:
                self.runs[record.id] = found[0].info.run_id
        return self.runs.get(record.id)

    def _input_tags(self, record: Record) -> dict[str, str]:
        """Return a tag for each run that made an input, and a description with links to them."""
        if not record.inputs:
            return {}
        by_output = makers(self.records.values(), record.started)
        by_name = {
            by_output[each].name: by_output[each] for each in record.inputs if each in by_output
        }
        runs = {}
        for name, maker in list(by_name.items())[:MOST_INPUTS]:
            # A maker's run may have been deleted, or sent to another store. It is then left out.
            run = self._find_run(maker)
            if run:
                runs[name] = run
        if not runs:
            return {}
        page = f"#/experiments/{self._experiment(record.study)}/runs"
        description = "Its inputs were made by:"
        for name, run in runs.items():
            link = f"\n- [{name}]({page}/{run})"
            if len(description + link) <= LONGEST_VALUE:
                description += link
        tags = {f"input {name}": run for name, run in runs.items()}
        return tags | {"mlflow.note.content": description}

    def _experiment(self, name: str) -> str:
        """Return the id of the experiment of this name, after creating or restoring it."""
        experiment = self.client.get_experiment_by_name(name)
        if not experiment:
            return str(self.client.create_experiment(name, self.artifact_root))
        if experiment.lifecycle_stage == "deleted":
            self.client.restore_experiment(experiment.experiment_id)
        return str(experiment.experiment_id)


def _safe_key(name: str) -> str:
    """Return a name that MLflow accepts. It allows few characters, and treats a name as a path."""
    return re.sub(r"[^\w\-. ]|\.(?=\.)|^\.", "_", name)[:240]
