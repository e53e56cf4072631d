"""The command's output folder. It holds the answers of one run, beside any files of the user's.

A hidden list in the folder names the files that the last run wrote, with a hash of each. So the
next run can delete those, and no others.
"""

import hashlib
import json
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from flowcarve.core.errors import FlowcarveError
from flowcarve.core.storage import write_text

LIST = ".flowcarve-outputs.json"
ALWAYS = "result.zip", "table.csv", "terms.csv", "report.html"
ANSWER = re.compile(r"(?:contrasts|predictions)\.csv|compare-.+\.csv|curve-.+\.(?:csv|png)")


@dataclass(frozen=True)
class OutputFolder:
    """`outputs` are this run's files. `last_run` has the hash of each file of the one before."""

    path: Path
    outputs: list[Path]
    inputs: list[Path]
    last_run: dict[Path, str]

    @classmethod
    def checked(
        cls,
        path: Path,
        answers: Sequence[Path],
        exports: Sequence[Path],
        inputs: Sequence[Path | None],
    ) -> "OutputFolder":
        """Check, before any work, that each output can be written and replaces nothing else.

        An export may replace any file but an input, since the user named it.
        """
        for place in (path, *(each.parent for each in exports)):
            nearest = next(each for each in (place, *place.resolve().parents) if each.exists())
            if not nearest.is_dir() or not os.access(nearest, os.W_OK):
                raise FlowcarveError(
                    f"Cannot write to {place}: {nearest} is not a writable folder."
                )
        own = [_located(each) for each in (*(path / name for name in ALWAYS), *answers)]
        outputs, given = own + list(map(_located, exports)), list(filter(None, inputs))
        for each in given:
            if each.resolve() in outputs:
                raise FlowcarveError(
                    f"The output would replace {each}. Choose another --out or --export."
                )
        if len(set(outputs)) < len(outputs):
            raise FlowcarveError("Two outputs would have the same name. Choose another --export.")
        folder = cls(path, outputs, [each.resolve() for each in given], _last_run(path))
        folder._check_others(own)
        return folder

    @contextmanager
    def replacing_last_run(self) -> Iterator[None]:
        """Delete the last run's files, let this run write its own, and list those.

        One that the user has changed since is theirs, and stays unless this run writes it anew.
        """
        for path, digest in self.last_run.items():
            is_unchanged = path.is_file() and _hash(path) == digest
            if is_unchanged and path not in self.inputs:
                path.unlink()
            elif path.is_file() and path not in self.outputs:
                print(f"Kept {path}, which is from an earlier run: you have changed it or used it.")
        try:
            yield
        finally:
            here = self.path.resolve()
            written = (
                path for path in self.outputs if path.is_file() and path.is_relative_to(here)
            )
            hashes = {path.relative_to(here).as_posix(): _hash(path) for path in written}
            write_text(self.path / LIST, json.dumps(hashes, indent=1))

    def _check_others(self, own: list[Path]) -> None:
        """Refuse to replace a file of the user's, or to leave answers that no list names."""
        is_unlisted_run = all((self.path / name).is_file() for name in ALWAYS) and not self.last_run
        if is_unlisted_run:  # as the workflow and release 0.9.0 write
            others = (_located(path) for path in sorted(self.path.iterdir()))
            for path in others:
                if ANSWER.fullmatch(path.name) and path not in (*self.outputs, *self.inputs):
                    raise FlowcarveError(
                        f"{path} seems to answer an earlier run, and would pass for this one's. "
                        "Delete or move it, or choose another --out."
                    )
            return
        for path in own:
            if path.exists() and path not in self.last_run:
                raise FlowcarveError(
                    f"The output would replace {path}, which flowcarve did not write. Move it, or "
                    "choose another --out."
                )


def _last_run(folder: Path) -> dict[Path, str]:
    """Return the listed files. A name that leads out of the folder is none of ours."""
    if not (folder / LIST).is_file():
        return {}
    try:
        listed = dict(json.loads((folder / LIST).read_bytes()))
        hashes = {_located(folder / name): digest for name, digest in listed.items()}
    except (TypeError, ValueError):
        raise FlowcarveError(f"{folder / LIST} is damaged. Delete it and run again.") from None
    return {path: own for path, own in hashes.items() if path.is_relative_to(folder.resolve())}


def _located(path: Path) -> Path:
    """Return the absolute path of a file itself, and not of what it may link to."""
    return path.parent.resolve() / path.name


def _hash(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()
