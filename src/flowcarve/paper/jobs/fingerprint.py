"""A hash of the source that a job runs. Snakemake reruns the job when it changes."""

import ast
import hashlib
import os
import sys
from functools import cache
from pathlib import Path

PACKAGE = Path(__file__).parents[2]


@cache
def fingerprint(modules: tuple[str, ...], later: tuple[str, ...] = ()) -> str:
    """Hash `modules` and all that they import from flowcarve, except imports under `later`.

    Names are relative to the package. The syntax tree is hashed, so comments and layout are free.

    Raises:
        ModuleNotFoundError: A name is no module. To skip it would leave stale results looking
            current, after its file was moved.
    """
    for name in (*modules, *later):
        if not _path(name).is_file():
            raise ModuleNotFoundError(f"The workflow names flowcarve.{name}, which is no module.")
    seen: set[str] = set()
    waiting = list(modules)
    while waiting:
        name = waiting.pop()
        is_later = any(f"{name}.".startswith(f"{package}.") for package in later)
        if name not in seen and (name in modules or not is_later):
            seen.add(name)
            waiting += _read(name)[1] + _loaded_on_use(name)
    trees = "".join(_read(name)[0] for name in sorted(seen))
    return hashlib.sha256(trees.encode()).hexdigest()[:16]


def local_sources(source: str) -> list[str]:
    """The file of a user's module or script, and those that it imports from the same folder.

    They are found by reading, so none is run.
    """
    if source.endswith(".py"):
        root, module = Path(source).parent, Path(source).stem
    else:
        roots = (Path(folder) for folder in [".", *sys.path])
        root, module = next((r for r in roots if _files_of(r, source)), Path()), source
    found: set[Path] = set()
    waiting = _files_of(root, module)
    while waiting:
        if (path := waiting.pop()) not in found:
            found.add(path)
            waiting += _imported_files(path, root)
    return sorted(map(str, found))


def _files_of(root: Path, module: str) -> list[Path]:
    """What importing `module` from `root` runs: its packages' files, and its own."""
    parts = module.split(".") if module else []
    stems = [root.joinpath(*parts[: depth + 1]) for depth in range(len(parts))]
    paths = [path for stem in stems for path in (stem / "__init__.py", stem.with_suffix(".py"))]
    return [path for path in paths if path.is_file()]


def _imported_files(path: Path, root: Path) -> list[Path]:
    try:
        tree = ast.parse(path.read_bytes())
    except SyntaxError:  # the job reports it
        return []
    found = []
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            found += [file for alias in node.names for file in _files_of(root, alias.name)]
        elif isinstance(node, ast.ImportFrom):
            base = path.joinpath(*[".."] * node.level) if node.level else root
            prefix = f"{node.module}." if node.module else ""
            for alias in node.names:
                found += _files_of(Path(os.path.normpath(base)), prefix + alias.name)
    # An installed module is followed within its own package, not through its neighbours.
    if root.name in ("site-packages", "dist-packages"):
        package = root / path.relative_to(root).parts[0]
        return [file for file in found if file.is_relative_to(package)]
    return found


def _path(name: str) -> Path:
    stem = PACKAGE.joinpath(*name.split("."))
    return stem / "__init__.py" if stem.is_dir() else stem.with_suffix(".py")


def _loaded_on_use(name: str) -> list[str]:
    """A package that imports its modules by name may run any of them."""
    path = _path(name)
    if path.name != "__init__.py" or "import_module" not in _read(name)[0]:
        return []
    return [f"{name}.{module.stem}" for module in path.parent.glob("[!_]*.py")]


@cache
def _read(name: str) -> tuple[str, list[str]]:
    """Return the text that is hashed for a module, and the modules that it imports."""
    path = _path(name)
    tree = ast.parse(path.read_text(encoding="utf-8"))
    imported = []
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom) and (node.module or "").split(".")[0] == "flowcarve":
            module = str(node.module).partition(".")[2]
            members = (f"{module}.{alias.name}".lstrip(".") for alias in node.names)
            imported += [module] * bool(module) + [m for m in members if _path(m).is_file()]
    text = ast.dump(tree)
    if any(isinstance(node, ast.alias) and node.name == "jinja2" for node in ast.walk(tree)):
        # One template may extend another, so all those beside the module count.
        templates = sorted(path.parent.rglob("*.html"))
        text += "".join(each.read_text(encoding="utf-8") for each in templates)
    return text, imported
