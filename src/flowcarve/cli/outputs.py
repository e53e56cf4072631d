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
ALWAYS = "result.zip", "table.csv", "terms.csv", "report.html"  # every analysis of a table
# The names of the files that answer --contrast, --predict, --compare and --curve.
ANSWER = re.compile(r"(?:contrasts|predictions)\.csv|compare-.+\.csv|curve-.+\.(?:csv|png)")


@dataclass(frozen=True)
class OutputFolder:
    """The folder that a run writes to, with the files that it may and may not replace.

    Attributes:
        path: The folder.
        outputs: The absolute paths of the files that this run writes, with any exports.
        inputs: The absolute paths of the files that this run reads.
        last_run: The hash of each file that the last run wrote, by its absolute path.
    """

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
        always: Sequence[str] = ALWAYS,
    ) -> "OutputFolder":
        """Return the folder, having checked that each output can be written and replaces nothing.

        The last run's files may be replaced. So may any file that the user named for an export,
        unless it is an input. The checks come before any work, so that none is wasted.
        `always` names the files that every run of this command writes.
        """
        for place in (path, *(export.parent for export in exports)):
            ancestors = (place, *place.resolve().parents)
            nearest = next(ancestor for ancestor in ancestors if ancestor.exists())
            if not nearest.is_dir() or not os.access(nearest, os.W_OK):
                raise FlowcarveError(
                    f"Cannot write to {place}: {nearest} is not a writable folder. Choose another "
                    "--out or --export."
                )
        standard_files = [path / name for name in always]
        own_files = [_located(file) for file in (*standard_files, *answers)]
        outputs = own_files + [_located(export) for export in exports]
        input_files = list(filter(None, inputs))
        for file in input_files:
            if file.resolve() in outputs:
                raise FlowcarveError(
                    f"The output would replace {file}. Choose another --out or --export."
                )
        if len(set(outputs)) < len(outputs):
            raise FlowcarveError("Two outputs would have the same name. Choose another --export.")
        folder = cls(path, outputs, [file.resolve() for file in input_files], _read_last_run(path))
        folder._check_existing_files(own_files)
        return folder

    @contextmanager
    def replacing_last_run(self) -> Iterator[None]:
        """Delete the last run's files, let this run write its own, and list those.

        A file that the user has since changed, or that is an input, is not deleted. A changed one
        is still replaced if this run writes a file of its name.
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

    def _check_existing_files(self, own_files: list[Path]) -> None:
        """Refuse to replace a file of the user's, or to leave old answers that no list names.

        `own_files` are this run's outputs, apart from the exports.
        """
        is_unlisted_run = all((self.path / name).is_file() for name in ALWAYS) and not self.last_run
        if is_unlisted_run:  # the workflow and release 0.9.0 write no list
            others = (_located(path) for path in sorted(self.path.iterdir()))
            for path in others:
                if ANSWER.fullmatch(path.name) and path not in (*self.outputs, *self.inputs):
                    raise FlowcarveError(
                        f"{path} seems to answer an earlier run, and would pass for this one's. "
                        "Delete or move it, or choose another --out."
                    )
            return
        for path in own_files:
            if path.exists() and path not in self.last_run:
                raise FlowcarveError(
                    f"The output would replace {path}, which flowcarve did not write. Move it, or "
                    "choose another --out."
                )


def _read_last_run(folder: Path) -> dict[Path, str]:
    """Return the hash of each file in the folder's list. Any outside the folder is ignored."""
    if not (folder / LIST).is_file():
        return {}
    try:
        listed = dict(json.loads((folder / LIST).read_bytes()))
        hashes = {_located(folder / name): digest for name, digest in listed.items()}
    except (TypeError, ValueError):
        raise FlowcarveError(f"{folder / LIST} is damaged. Delete it and run again.") from None
    return {
        path: digest for path, digest in hashes.items() if path.is_relative_to(folder.resolve())
    }


def _located(path: Path) -> Path:
    """Return the absolute path of a file itself, and not of what it may link to."""
    return path.parent.resolve() / path.name


def _hash(path: Path) -> str:
    """Return the SHA-256 of a file's contents."""
    return hashlib.sha256(path.read_bytes()).hexdigest()
