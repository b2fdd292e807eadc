import ast
from pathlib import Path

import heterofuse

ORDER = ["errors", "_typing", "families", "penalties", "solver", "selection", "data", "bayes", "estimators"]
ORDER += ["interop", "datasets", "studies", "plots", "cli"]
PACKAGE = Path(heterofuse.__file__).parent


def layers_imported_by(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom) and node.module == "heterofuse":
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.module.startswith("heterofuse."):
            yield node.module.split(".")[1]


def test_imports_run_one_way():
    files = [path for path in PACKAGE.rglob("*.py") if path.parent != PACKAGE]
    upward = [
        (path.name, layer)
        for path in files
        for layer in layers_imported_by(path)
        if ORDER.index(layer) > ORDER.index(path.relative_to(PACKAGE).parts[0])
    ]
    assert len(files) > 50
    assert upward == []
