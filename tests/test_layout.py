"""What import-linter does not hold: one meaning for each name, and no circle of imports."""

import ast
import graphlib
from collections import Counter

from helpers import ROOT


def modules():
    for path in (ROOT / "src").rglob("*.py"):
        name = ".".join(path.relative_to(ROOT / "src").with_suffix("").parts)
        yield name, ast.parse(path.read_text())


def test_each_class_has_a_name_of_its_own():
    classes = (node for _, tree in modules() for node in tree.body)
    names = Counter(node.name for node in classes if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []


def test_no_modules_import_each_other_in_a_circle():
    imports = {
        name: {node.module for node in ast.walk(tree) if isinstance(node, ast.ImportFrom)}
        for name, tree in modules()
    }
    assert set(graphlib.TopologicalSorter(imports).static_order()) >= imports.keys()
