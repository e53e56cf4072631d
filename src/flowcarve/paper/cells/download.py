"""The paper's own single-cell data: raw from 10x Genomics, or as its authors processed it."""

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
MEMBER = "cell_types/cell_types.csv"
LABELS = "cell_types.csv"
AUTHORS = "filtered_gene_expression.zip"


@dataclass(frozen=True)
class Wanted:
    url: str
    path: Path
    sha256: str | None = None


def fetch(url: str, folder: PathLike, counts_sha256: str, labels_sha256: str) -> tuple[Path, Path]:
    """Return the counts and the labels in `folder`: downloaded if absent, and always checked."""
    counts = Wanted(f"{url}/{COUNTS}", Path(folder, COUNTS), counts_sha256)
    _download([counts, *_labels_archive(url, folder)])
    _check(counts_sha256, counts.path, str(counts.path))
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
    """Return the authors' scaled matrix, checked by the hash that their repository has for it."""
    path = Path(folder, AUTHORS)
    is_new = not path.exists()
    _download([Wanted(url, path)])
    content = path.read_bytes()
    found = hashlib.sha1(b"blob %d\0" % len(content) + content, usedforsecurity=False).hexdigest()
    if found != git_blob:
        if is_new:
            path.unlink()
        raise FlowcarveError(
            f"{path} has the git blob hash {found}, not {git_blob}: it is not the authors' file."
        )
    return path


def _labels_archive(url: str, folder: PathLike) -> list[Wanted]:
    archive = Wanted(f"{url}/{ARCHIVE}", Path(folder, ARCHIVE))
    return [] if Path(folder, LABELS).exists() else [archive]


def _download(files: list[Wanted]) -> None:
    """Get the files that are absent. One that is there may be the user's, and is never replaced."""
    absent = [file for file in files if not file.path.exists()]
    # 10x's host refuses the default User-Agent of Python's HTTP clients.
    get = pooch.HTTPDownloader(headers={"User-Agent": "Mozilla/5.0 (flowcarve)"}, timeout=30)
    for done, file in enumerate(absent):
        try:
            pooch.retrieve(file.url, file.sha256, file.path.name, file.path.parent, downloader=get)
        except OSError as error:
            steps = [f"\n  download {f.url}\n  and save it as {f.path}" for f in absent[done:]]
            raise FlowcarveError(
                f"The paper's data could not be downloaded ({type(error).__name__}). On a "
                f"connected machine,{''.join(steps)}"
            ) from None
        except ValueError:
            raise FlowcarveError(
                f"The download of {file.path.name} does not have the SHA-256 {file.sha256}: it is "
                "not the paper's file."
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


def _check(expected: str, path: Path, name: str) -> None:
    if (found := pooch.file_hash(str(path))) != expected:
        raise FlowcarveError(
            f"{name} has SHA-256 {found}, not {expected}: it is not the paper's file."
        )
