"""Stamps: what each output was made from, kept with the outputs.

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
    """`job` holds the settings and the code's hash. An input that does not exist has no hash."""

    path: Path
    job: Any
    inputs: list[str | None]

    @classmethod
    def of(
        cls, outdir: str, job: Mapping[str, Any], inputs: Sequence[str], outputs: Sequence[str]
    ) -> "Stamp":
        path = Path(outdir, "stamps", f"{Path(outputs[0]).relative_to(outdir)}.json")
        plain = json.loads(json.dumps(job, default=str))
        return cls(path, plain, [_content(Path(name)) for name in inputs])

    def write(self) -> None:
        content = {"format_version": FORMAT_VERSION, "job": self.job, "inputs": self.inputs}
        write_text(self.path, json.dumps(content))

    def is_stored(self) -> bool:
        """Whether the outputs were made like this. An input that has been deleted does not count
        against them: if it is out of date, its own stamp says so.
        """
        try:
            stored = json.loads(self.path.read_text(encoding="utf-8"))
            pairs = list(zip(self.inputs, stored["inputs"], strict=True))
            return stored["job"] == self.job and all(now in (None, then) for now, then in pairs)
        except (OSError, ValueError, KeyError, TypeError):
            return False


def _content(path: Path) -> str | None:
    if not path.exists():
        return None
    status = path.stat()
    return _digest(path, status.st_size, status.st_mtime_ns, status.st_ctime_ns)


@cache
def _digest(path: Path, *state: int) -> str:
    """Several jobs read one file, and it is hashed once for as long as it stays untouched."""
    return digest(path)
