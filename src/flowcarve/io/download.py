"""The paper's own single-cell data: raw from 10x Genomics, or as its authors processed it."""

import hashlib
import tarfile
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import pooch

from flowcarve.errors import FlowcarveError
from flowcarve.io.storage import PathLike, atomic

SAMPLE = "5k_Human_Donor1_PBMC_3p_gem-x_5k_Human_Donor1_PBMC_3p_gem-x"
COUNTS = f"{SAMPLE}_count_sample_filtered_feature_bc_matrix.h5"
ARCHIVE = f"{SAMPLE}_count_cell_types.tar.gz"
MEMBER = "cell_types/cell_types.csv"
LABELS = "cell_types.csv"
AUTHORS = "filtered_gene_expression.zip"


@dataclass(frozen=True)
class Wanted:
    """A file, where it comes from, and a check of a copy, which takes the copy's name too."""

    url: str
    path: Path
    check: Callable[[Path, str], None] = lambda path, name: None


def fetch(url: str, folder: PathLike, counts_sha256: str, labels_sha256: str) -> tuple[Path, Path]:
    """The counts and the labels in `folder`: downloaded if absent, and always checked."""
    counts = Wanted(f"{url}/{COUNTS}", Path(folder, COUNTS), partial(_check, counts_sha256))
    _download([counts, *_labels_archive(url, folder)])
    return counts.path, fetch_labels(url, folder, labels_sha256)


def fetch_labels(url: str, folder: PathLike, sha256: str) -> Path:
    labels, archive = Path(folder, LABELS), Path(folder, ARCHIVE)
    _download(_labels_archive(url, folder))
    if not labels.exists():
        with atomic(labels) as scratch:
            _extract(archive, scratch)
            _check(sha256, scratch, f"{MEMBER} in {archive}")
    _check(sha256, labels, str(labels))
    return labels


def fetch_authors(url: str, folder: PathLike, git_blob: str) -> Path:
    """The authors' scaled matrix, checked by the hash that their git repository has for it."""
    matrix = Wanted(url, Path(folder, AUTHORS), partial(_check_blob, git_blob))
    _download([matrix])
    return matrix.path


def _labels_archive(url: str, folder: PathLike) -> list[Wanted]:
    archive = Wanted(f"{url}/{ARCHIVE}", Path(folder, ARCHIVE))
    return [] if Path(folder, LABELS).exists() else [archive]


def _download(files: list[Wanted]) -> None:
    """Check the files that are there, and get the others."""
    absent = [file for file in files if not file.path.exists()]
    for file in files:
        if file not in absent:
            file.check(file.path, str(file.path))
    # 10x's host refuses the default User-Agent of Python's HTTP clients.
    get = pooch.HTTPDownloader(headers={"User-Agent": "Mozilla/5.0 (flowcarve)"}, timeout=30)
    for done, file in enumerate(absent):
        try:
            with atomic(file.path) as scratch:
                get(file.url, str(scratch), None)
                file.check(scratch, f"The download of {file.path.name}")
        except OSError as error:
            steps = [f"\n  download {f.url}\n  and save it as {f.path}" for f in absent[done:]]
            raise FlowcarveError(
                f"The paper's data could not be downloaded ({type(error).__name__}). On a "
                f"connected machine,{''.join(steps)}"
            ) from None


def _extract(archive: Path, target: Path) -> None:
    try:
        with tarfile.open(archive) as bundle:
            member = next(m for m in bundle if m.isfile() and m.name.removeprefix("./") == MEMBER)
            source = bundle.extractfile(member)
            assert source is not None
            target.write_bytes(source.read())
    except (tarfile.TarError, EOFError, StopIteration):
        raise FlowcarveError(
            f"{archive} is damaged or has no {MEMBER}. Delete it and run again."
        ) from None


def _check_blob(expected: str, path: Path, name: str) -> None:
    content = path.read_bytes()
    found = hashlib.sha1(b"blob %d\0" % len(content) + content, usedforsecurity=False).hexdigest()
    if found != expected:
        raise FlowcarveError(
            f"{name} has the git blob hash {found}, not {expected}: it is not the authors' file."
        )


def _check(expected: str, path: Path, name: str) -> None:
    if (found := pooch.file_hash(str(path))) != expected:
        raise FlowcarveError(
            f"{name} has SHA-256 {found}, not {expected}: it is not the paper's file."
        )
