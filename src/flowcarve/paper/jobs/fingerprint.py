"""A hash of the source that a job runs, so that Snakemake reruns the job when that changes.

`fingerprint` hashes flowcarve's own modules. `local_sources` lists the files of a user's module or
script. Both follow imports by reading the source, and run none of it.
"""

import ast
import hashlib
import os
import sys
from functools import cache
from pathlib import Path

PACKAGE = Path(__file__).parents[2]  # the folder of flowcarve itself


@cache
def fingerprint(modules: tuple[str, ...], later: tuple[str, ...] = ()) -> str:
    """Return a hash of `modules` and of all that they import from flowcarve.

    Names are relative to the package, as in "paper.jobs.train". `later` lists the modules and
    packages that the job imports but whose code cannot change its result, such as those of a later
    stage. They are left out, unless `modules` names them too.

    The syntax trees are hashed, so a change to comments or layout does not change the hash. A
    change to a docstring does.

    Raises:
        ModuleNotFoundError: A name is no module. To skip it would leave stale results looking
            current, after its file was moved.
    """
    for name in (*modules, *later):
        if not _module_path(name).is_file():
            raise ModuleNotFoundError(f"The workflow names flowcarve.{name}, which is no module.")
    included: set[str] = set()
    waiting = list(modules)
    while waiting:
        name = waiting.pop()
        is_later = any(f"{name}.".startswith(f"{package}.") for package in later)
        if name not in included and (name in modules or not is_later):
            included.add(name)
            _, imported = _read(name)
            waiting += imported + _modules_loaded_on_use(name)
    trees = "".join(_read(name)[0] for name in sorted(included))
    return hashlib.sha256(trees.encode()).hexdigest()[:16]


def local_sources(source: str) -> list[str]:
    """Return the file of a user's module or script, and those that it imports from its folder.

    `source` is the path of a script, or a module's dotted name.
    """
    if source.endswith(".py"):
        root = Path(source).parent
        module = Path(source).stem
    else:
        search_path = (Path(folder) for folder in [".", *sys.path])
        root = next((folder for folder in search_path if _files_of(folder, source)), Path())
        module = source
    files: set[Path] = set()
    waiting = _files_of(root, module)
    while waiting:
        path = waiting.pop()
        if path not in files:
            files.add(path)
            waiting += _imported_files(path, root)
    return sorted(map(str, files))


def _files_of(root: Path, module: str) -> list[Path]:
    """Return the files that importing `module` from `root` runs: its packages' and its own."""
    parts = module.split(".") if module else []
    stems = [root.joinpath(*parts[: depth + 1]) for depth in range(len(parts))]
    paths = [path for stem in stems for path in (stem / "__init__.py", stem.with_suffix(".py"))]
    return [path for path in paths if path.is_file()]


def _imported_files(path: Path, root: Path) -> list[Path]:
    """Return the files that the file at `path` imports, from `root` or by relative imports."""
    try:
        tree = ast.parse(path.read_bytes())
    except SyntaxError:  # the job reports it
        return []
    files = []
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            files += [file for alias in node.names for file in _files_of(root, alias.name)]
        elif isinstance(node, ast.ImportFrom):
            # `level` counts the dots of a relative import. One dot means the file's own folder.
            base = path.joinpath(*[".."] * node.level) if node.level else root
            prefix = f"{node.module}." if node.module else ""
            for alias in node.names:
                files += _files_of(Path(os.path.normpath(base)), prefix + alias.name)
    # An installed module is followed within its own package, not through its neighbours.
    if root.name in ("site-packages", "dist-packages"):
        package = root / path.relative_to(root).parts[0]
        return [file for file in files if file.is_relative_to(package)]
    return files


def _module_path(name: str) -> Path:
    """Return the file of one of flowcarve's modules or packages. It need not exist."""
    stem = PACKAGE.joinpath(*name.split("."))
    return stem / "__init__.py" if stem.is_dir() else stem.with_suffix(".py")


def _modules_loaded_on_use(name: str) -> list[str]:
    """Return all the public modules of a package whose `__init__.py` calls `import_module`.

    Such a package chooses a module at run time, so its source does not show which one is used.
    The list is empty for any other package, and for a plain module.
    """
    path = _module_path(name)
    if path.name != "__init__.py" or "import_module" not in _read(name)[0]:
        return []
    return [f"{name}.{module.stem}" for module in path.parent.glob("[!_]*.py")]


@cache
def _read(name: str) -> tuple[str, list[str]]:
    """Return the text that is hashed for a module, and the flowcarve modules that it imports."""
    path = _module_path(name)
    tree = ast.parse(path.read_text(encoding="utf-8"))
    imported = []
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom) and (node.module or "").split(".")[0] == "flowcarve":
            module = str(node.module).partition(".")[2]
            if module:
                imported.append(module)
            # A name that is imported from a package may itself be a module.
            members = (f"{module}.{alias.name}".lstrip(".") for alias in node.names)
            imported += [member for member in members if _module_path(member).is_file()]
    text = ast.dump(tree)
    # A module that imports jinja2 fills in HTML templates, which are hashed with it.
    if any(isinstance(node, ast.alias) and node.name == "jinja2" for node in ast.walk(tree)):
        # One template may extend another, so all those beside the module count.
        templates = sorted(path.parent.rglob("*.html"))
        text += "".join(template.read_text(encoding="utf-8") for template in templates)
    return text, imported
