"""The MLflow store to which runs go: an output folder's own database, or MLFLOW_TRACKING_URI.

With a SQLite database, the files attached to the runs, their artifacts, stay in the output folder.
MLflow stores their absolute paths, so the database must be updated when the folder is moved.
"""

import os
import re
import sqlite3
from contextlib import closing
from pathlib import Path
from urllib.parse import unquote

# The names of the database and of the folder of artifacts, within an output folder.
DATABASE = "mlflow.db"
ARTIFACTS = "mlartifacts"
# Defaults for the environment of a process that uses MLflow.
QUIET = {
    "MLFLOW_DISABLE_TELEMETRY": "true",
    "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "0",  # the record stays pending, which is the retry
    "MLFLOW_HTTP_REQUEST_TIMEOUT": "20",
    "MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT": "true",
}
# Secrets in a URI: the password in "://name:password@host", and a value such as "?token=...".
PASSWORD = re.compile(r"://[^/:@]*:(.*)@")
QUERY_SECRET = re.compile(r"(?i)[?&;]\w*(?:password|passwd|pwd|token|secret|key)=([^&;]+)")


def store(outdir: str | Path) -> tuple[str, Path]:
    """Return the store's URI, and the working folder from which to open it.

    The output folder's own database has a relative URI, since no URI can hold every path.
    """
    uri = os.environ.get("MLFLOW_TRACKING_URI")
    if uri:
        return uri, Path.cwd()
    return f"sqlite:///{DATABASE}", Path(outdir).resolve()


def without_secrets(text: str, uri: str) -> str:
    """Return `text` with any password or token of the store replaced by asterisks."""
    secrets = PASSWORD.findall(uri) + QUERY_SECRET.findall(uri)
    secrets += re.findall(r"://([^/:@]+)@", uri)  # a lone name may be a token
    secrets += [os.environ.get(f"MLFLOW_TRACKING_{name}", "") for name in ("PASSWORD", "TOKEN")]
    spellings = {*secrets, *map(unquote, secrets)} - {""}
    for secret in sorted(spellings, key=len, reverse=True):
        # A match counts only if no letter or digit stands next to it.
        text = re.sub(rf"(?<![^\W_]){re.escape(secret)}(?![^\W_])", "***", text)
    return text


def artifact_root(outdir: str | Path) -> str:
    """Return the URI of the output folder's artifacts."""
    return (Path(outdir).resolve() / ARTIFACTS).as_uri()


def old_artifact_roots(outdir: str | Path) -> list[str]:
    """Return the URIs that the database has for this folder's artifacts, and that are out of date.

    There are none unless the folder has been moved or copied since its runs were logged.
    """
    database = _sqlite_file(outdir)
    if not database:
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
        our_runs = [(run, uri) for run, uri in runs if Path(outdir, ARTIFACTS, run).is_dir()]
        roots = {uri.removesuffix(f"/{run}/artifacts") for run, uri in our_runs}
    our_roots = {root for root in roots if re.fullmatch(f"file:.*/{ARTIFACTS}", root or "")}
    return sorted(our_roots - {artifact_root(outdir)})


def follow_move(outdir: str | Path) -> None:
    """Point the runs of a moved folder at the artifacts that moved with it."""
    database = _sqlite_file(outdir)
    old_roots = old_artifact_roots(outdir)
    if not (database and old_roots):
        return
    # The second `connection` makes the updates one transaction.
    with closing(_connect(database, "rw")) as connection, connection:
        for old in old_roots:
            for table, column in (("experiments", "artifact_location"), ("runs", "artifact_uri")):
                connection.execute(
                    f"UPDATE {table} SET {column} = :new || substr({column}, length(:old) + 1) "
                    f"WHERE substr({column}, 1, length(:old)) = :old",
                    {"old": old, "new": artifact_root(outdir)},
                )


def _sqlite_file(outdir: str | Path) -> Path | None:
    """Return the store's SQLite file, or None if it is of another kind or does not exist yet."""
    uri, working_folder = store(outdir)
    if not uri.startswith("sqlite:///"):
        return None
    path = (working_folder / uri.removeprefix("sqlite:///")).resolve()
    return path if path.is_file() else None


def _connect(database: Path, mode: str) -> sqlite3.Connection:
    """Return a connection that can only read (`mode` "ro"), or can also write ("rw")."""
    return sqlite3.connect(f"{database.as_uri()}?mode={mode}", uri=True, timeout=20)
