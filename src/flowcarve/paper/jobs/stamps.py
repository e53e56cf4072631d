"""Stamps, which say what each output was made from and are kept with the outputs.

Snakemake judges by dates, and keeps its memory of settings in the working folder. Neither survives
a copy. A job's stamp holds its settings, the hash of its code and the hashes of its inputs, and its
outputs are current only while all three are the same.
"""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

from flowcarve.core.storage import FORMAT_VERSION, write_text
from flowcarve.tracking.records import digest


@dataclass(frozen=True)
class Stamp:
    """What one job's outputs are made from.

    Attributes:
        path: The JSON file that stores the stamp, named after the job's first output.
        job: The job's description, with its settings and the hash of its code, as JSON values.
        inputs: The SHA-256 of each input, or None for one that does not exist.
    """

    path: Path
    job: Any
    inputs: list[str | None]

    @classmethod
    def of(
        cls, outdir: str, job: Mapping[str, Any], inputs: Sequence[str], outputs: Sequence[str]
    ) -> "Stamp":
        """Return the stamp that a job would have if it ran on its inputs as they are."""
        path = Path(outdir, "stamps", f"{Path(outputs[0]).relative_to(outdir)}.json")
        job_as_json = json.loads(json.dumps(job, default=str))
        return cls(path, job_as_json, [_hash_input(Path(name)) for name in inputs])

    def write(self) -> None:
        """Store the stamp, which marks the job's outputs as current."""
        content = {"format_version": FORMAT_VERSION, "job": self.job, "inputs": self.inputs}
        write_text(self.path, json.dumps(content))

    def is_stored(self) -> bool:
        """Return whether the stored stamp matches this one, so that the outputs are current.

        An input that has been deleted does not count against them. If it is out of date, its own
        stamp says so.
        """
        try:
            stored = json.loads(self.path.read_text(encoding="utf-8"))
            hashes = list(zip(self.inputs, stored["inputs"], strict=True))
            if stored["job"] != self.job:
                return False
            return all(current in (None, recorded) for current, recorded in hashes)
        except (OSError, ValueError, KeyError, TypeError):
            return False


def _hash_input(path: Path) -> str | None:
    """Return the SHA-256 of an input, or None if it does not exist."""
    if not path.exists():
        return None
    status = path.stat()
    return _cached_digest(path, status.st_size, status.st_mtime_ns, status.st_ctime_ns)


@cache
def _cached_digest(path: Path, *state: int) -> str:
    """Return a file's SHA-256, which is computed once however many jobs read the file.

    `state` is there only as part of the cache's key, so that a file that changes is hashed again.
    """
    return digest(path)
