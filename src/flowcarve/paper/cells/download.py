"""Downloading the paper's single-cell data: raw from 10x Genomics, or as its authors processed it.

A file is downloaded only if it is absent, so a user may put it in place by hand. Either way, the
data are checked against a known hash.
"""

import hashlib
import tarfile
from dataclasses import dataclass
from pathlib import Path

import pooch

from flowcarve.core.errors import FlowcarveError
from flowcarve.core.storage import PathLike, atomic

SAMPLE = "5k_Human_Donor1_PBMC_3p_gem-x_5k_Human_Donor1_PBMC_3p_gem-x"
COUNTS = f"{SAMPLE}_count_sample_filtered_feature_bc_matrix.h5"
ARCHIVE = f"{SAMPLE}_count_cell_types.tar.gz"
MEMBER = "cell_types/cell_types.csv"  # the labels, within that archive
LABELS = "cell_types.csv"  # the labels, once extracted
AUTHORS = "filtered_gene_expression.zip"


@dataclass(frozen=True)
class Wanted:
    """A file to download: its address, the path to save it as, and its SHA-256 if that is known."""

    url: str
    path: Path
    sha256: str | None = None


def fetch(url: str, folder: PathLike, counts_sha256: str, labels_sha256: str) -> tuple[Path, Path]:
    """Return the paths of the counts and the labels, downloaded if absent and always checked."""
    counts = Wanted(f"{url}/{COUNTS}", Path(folder, COUNTS), counts_sha256)
    _download([counts, *_archive_if_needed(url, folder)])
    _check_sha256(counts_sha256, counts.path, str(counts.path))
    return counts.path, fetch_labels(url, folder, labels_sha256)


def fetch_labels(url: str, folder: PathLike, sha256: str) -> Path:
    """Return the path of the labels, taken from 10x's archive if absent and always checked."""
    labels = Path(folder, LABELS)
    archive = Path(folder, ARCHIVE)
    _download(_archive_if_needed(url, folder))
    if not labels.exists():
        with atomic(labels) as scratch:
            _extract_labels(archive, scratch)
            _check_sha256(sha256, scratch, f"{MEMBER} in {archive}")
    _check_sha256(sha256, labels, str(labels))
    return labels


def fetch_authors(url: str, folder: PathLike, git_blob: str) -> Path:
    """Return the path of the authors' scaled matrix, checked by its hash in their repository."""
    path = Path(folder, AUTHORS)
    is_new = not path.exists()
    _download([Wanted(url, path)])
    content = path.read_bytes()
    blob = b"blob %d\0" % len(content) + content  # what git hashes for a file
    actual = hashlib.sha1(blob, usedforsecurity=False).hexdigest()
    if actual != git_blob:
        if is_new:
            path.unlink()
        raise FlowcarveError(
            f"{path} has the git blob hash {actual}, not {git_blob}: it is not the authors' file."
        )
    return path


def _archive_if_needed(url: str, folder: PathLike) -> list[Wanted]:
    """Return the archive of labels in a list, which is empty if the labels are already there."""
    archive = Wanted(f"{url}/{ARCHIVE}", Path(folder, ARCHIVE))
    return [] if Path(folder, LABELS).exists() else [archive]


def _download(files: list[Wanted]) -> None:
    """Get the files that are absent. One that is there may be the user's, and is never replaced."""
    absent = [file for file in files if not file.path.exists()]
    # 10x's host refuses the default User-Agent of Python's HTTP clients.
    downloader = pooch.HTTPDownloader(headers={"User-Agent": "Mozilla/5.0 (flowcarve)"}, timeout=30)
    for position, file in enumerate(absent):
        try:
            pooch.retrieve(
                file.url, file.sha256, file.path.name, file.path.parent, downloader=downloader
            )
        except OSError as error:
            steps = [
                f"\n  download {remaining.url}\n  and save it as {remaining.path}"
                for remaining in absent[position:]
            ]
            raise FlowcarveError(
                f"The paper's data could not be downloaded ({type(error).__name__}). On a "
                f"connected machine,{''.join(steps)}"
            ) from None
        except ValueError:
            raise FlowcarveError(
                f"The download of {file.path.name} does not have the SHA-256 {file.sha256}: it is "
                "not the paper's file."
            ) from None


def _extract_labels(archive: Path, target: Path) -> None:
    """Copy the file of labels from the archive to `target`."""
    try:
        with tarfile.open(archive) as bundle:
            member = next(
                entry
                for entry in bundle
                if entry.isfile() and entry.name.removeprefix("./") == MEMBER
            )
            source = bundle.extractfile(member)
            assert source is not None
            target.write_bytes(source.read())
    except (tarfile.TarError, EOFError, StopIteration):
        raise FlowcarveError(
            f"{archive} is damaged or has no {MEMBER}. Delete it and run again."
        ) from None


def _check_sha256(expected: str, path: Path, name: str) -> None:
    """Refuse a file that does not have the `expected` hash. The message calls it `name`."""
    actual = pooch.file_hash(str(path))
    if actual != expected:
        raise FlowcarveError(
            f"{name} has SHA-256 {actual}, not {expected}: it is not the paper's file."
        )
