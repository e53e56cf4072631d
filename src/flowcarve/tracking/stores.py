"""Where runs go: an output folder's own database, or the store in MLFLOW_TRACKING_URI."""

import os
import re
import sqlite3
from contextlib import closing
from pathlib import Path
from urllib.parse import unquote

DATABASE = "mlflow.db"
ARTIFACTS = "mlartifacts"
QUIET = {
    "MLFLOW_DISABLE_TELEMETRY": "true",
    "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "0",  # the record stays pending, which is the retry
    "MLFLOW_HTTP_REQUEST_TIMEOUT": "20",
    "MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT": "true",
}
PASSWORD = re.compile(r"://[^/:@]*:(.*)@")
QUERY_SECRET = re.compile(r"(?i)[?&;]\w*(?:password|passwd|pwd|token|secret|key)=([^&;]+)")


def store(outdir: str | Path) -> tuple[str, Path]:
    """The store's URI, and the working folder from which to open it.

    The folder's own database has a relative URI, since no URI can hold every path.
    """
    if uri := os.environ.get("MLFLOW_TRACKING_URI"):
        return uri, Path.cwd()
    return f"sqlite:///{DATABASE}", Path(outdir).resolve()


def without_secrets(text: str, uri: str) -> str:
    """`text` with any password or token of the store hidden."""
    secrets = PASSWORD.findall(uri) + QUERY_SECRET.findall(uri)
    secrets += re.findall(r"://([^/:@]+)@", uri)  # a lone name may be a token
    secrets += [os.environ.get(f"MLFLOW_TRACKING_{name}", "") for name in ("PASSWORD", "TOKEN")]
    for secret in sorted({*secrets, *map(unquote, secrets)} - {""}, key=len, reverse=True):
        text = re.sub(rf"(?<![^\W_]){re.escape(secret)}(?![^\W_])", "***", text)
    return text


def artifact_root(outdir: str | Path) -> str:
    return (Path(outdir).resolve() / ARTIFACTS).as_uri()


def old_artifact_roots(outdir: str | Path) -> list[str]:
    """Where this folder was when its runs were logged, if it has been moved or copied since.

    MLflow stores the absolute path of each experiment's artifacts.
    """
    if not (database := _sqlite_file(outdir)):
        return []
    try:
        with closing(_connect(database, "ro")) as connection:
            runs = connection.execute("SELECT run_uuid, artifact_uri FROM runs").fetchall()
            experiments = connection.execute("SELECT artifact_location FROM experiments").fetchall()
    except sqlite3.Error:  # MLflow has not made its tables yet, or will say what is wrong
        return []
    if database.parent == Path(outdir).resolve():
        roots = {root for (root,) in experiments}
    else:  # other folders use this database too: ours are the runs whose files are here
        here = [(run, uri) for run, uri in runs if Path(outdir, ARTIFACTS, run).is_dir()]
        roots = {uri.removesuffix(f"/{run}/artifacts") for run, uri in here}
    ours = {root for root in roots if re.fullmatch(f"file:.*/{ARTIFACTS}", root or "")}
    return sorted(ours - {artifact_root(outdir)})


def follow_move(outdir: str | Path) -> None:
    """Point the runs of a moved folder at the artifacts that moved with it."""
    database, old_roots = _sqlite_file(outdir), old_artifact_roots(outdir)
    if not (database and old_roots):
        return
    with closing(_connect(database, "rw")) as connection, connection:
        for old in old_roots:
            for table, column in (("experiments", "artifact_location"), ("runs", "artifact_uri")):
                connection.execute(
                    f"UPDATE {table} SET {column} = :new || substr({column}, length(:old) + 1) "
                    f"WHERE substr({column}, 1, length(:old)) = :old",
                    {"old": old, "new": artifact_root(outdir)},
                )


def _sqlite_file(outdir: str | Path) -> Path | None:
    uri, working = store(outdir)
    if not uri.startswith("sqlite:///"):
        return None
    path = (working / uri.removeprefix("sqlite:///")).resolve()
    return path if path.is_file() else None


def _connect(database: Path, mode: str) -> sqlite3.Connection:
    return sqlite3.connect(f"{database.as_uri()}?mode={mode}", uri=True, timeout=20)
