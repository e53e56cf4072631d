"""The paper's own single-cell data, from 10x Genomics."""

import shutil
import tarfile
from pathlib import Path

import pooch

from flowcarve.errors import FlowcarveError
from flowcarve.io.storage import atomic

SAMPLE = "5k_Human_Donor1_PBMC_3p_gem-x_5k_Human_Donor1_PBMC_3p_gem-x"
COUNTS = f"{SAMPLE}_count_sample_filtered_feature_bc_matrix.h5"
ARCHIVE = f"{SAMPLE}_count_cell_types.tar.gz"
MEMBER = "cell_types/cell_types.csv"
LABELS = "cell_types.csv"


def fetch(url: str, folder: Path, counts_sha256: str, labels_sha256: str) -> tuple[Path, Path]:
    """The counts and the labels in `folder`: downloaded if absent, and always checked."""
    counts, labels, archive = folder / COUNTS, folder / LABELS, folder / ARCHIVE
    wanted = [
        path
        for path in (counts, archive)
        if not path.exists() and not (path == archive and labels.exists())
    ]
    for done, path in enumerate(wanted):
        try:
            with atomic(path) as scratch:
                # The host refuses the default User-Agent of Python's HTTP clients.
                pooch.HTTPDownloader(headers={"User-Agent": "Mozilla/5.0 (flowcarve)"}, timeout=30)(
                    f"{url}/{path.name}", str(scratch), None
                )
                if path == counts:
                    _check(scratch, counts_sha256, f"The download of {COUNTS}")
        except OSError as error:
            steps = "".join(
                f"\n  download {url}/{p.name}\n  and save it as {p}" for p in wanted[done:]
            )
            raise FlowcarveError(
                f"The paper's data could not be downloaded ({type(error).__name__}). On a "
                f"connected machine,{steps}"
            ) from None
    _check(counts, counts_sha256, str(counts))
    if not labels.exists():
        with atomic(labels) as scratch:
            _extract(archive, scratch)
            _check(scratch, labels_sha256, f"{MEMBER} in {archive}")
    _check(labels, labels_sha256, str(labels))
    return counts, labels


def _extract(archive: Path, target: Path) -> None:
    try:
        with tarfile.open(archive) as bundle:
            member = next(m for m in bundle if m.isfile() and m.name.removeprefix("./") == MEMBER)
            source = bundle.extractfile(member)
            assert source is not None
            with open(target, "wb") as handle:
                shutil.copyfileobj(source, handle)
    except (tarfile.TarError, EOFError, StopIteration):
        raise FlowcarveError(
            f"{archive} is damaged or has no {MEMBER}. Delete it and run again."
        ) from None


def _check(path: Path, expected: str, name: str) -> None:
    if (found := pooch.file_hash(str(path))) != expected:
        raise FlowcarveError(
            f"{name} has SHA-256 {found}, not {expected}: it is not the paper's file."
        )
