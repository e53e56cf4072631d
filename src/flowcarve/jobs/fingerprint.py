"""A hash of the source that a job runs. Snakemake reruns the job when it changes."""

import ast
import hashlib
from functools import cache
from pathlib import Path

PACKAGE = Path(__file__).parent.parent


@cache
def fingerprint(modules: tuple[str, ...], later: tuple[str, ...] = ()) -> str:
    """Hash `modules` and all that they import from flowcarve, except the modules under `later`.

    Names are relative to the package. The syntax tree is hashed, so comments and layout are free.
    """
    seen: set[str] = set()
    waiting = list(modules)
    while waiting:
        name = waiting.pop()
        if name not in seen and not name.startswith(later) and _path(name).is_file():
            seen.add(name)
            waiting += _read(name)[1]
    return hashlib.sha256("".join(_read(name)[0] for name in sorted(seen)).encode()).hexdigest()[
        :16
    ]


def _path(name: str) -> Path:
    return PACKAGE / f"{name.replace('.', '/')}.py"


@cache
def _read(name: str) -> tuple[str, list[str]]:
    tree = ast.parse(_path(name).read_text(encoding="utf-8"))
    imported = []
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom) and (node.module or "").startswith("flowcarve"):
            imported += [str(node.module), *(f"{node.module}.{alias.name}" for alias in node.names)]
    templates = "".join(
        p.read_text(encoding="utf-8") for p in [_path(name).with_suffix(".html")] if p.exists()
    )
    return ast.dump(tree) + templates, [each.removeprefix("flowcarve.") for each in imported]
