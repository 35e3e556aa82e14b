"""The shape of the package."""

import ast
import subprocess
import sys

from helpers import ROOT

LAYERS = ["data", "hazards", "frailties", "optimize", "likelihood", "inference", "simulation"]
LAYERS += ["results", "models", "datasets"]


def test_each_layer_imports_only_from_those_before_it():
    package, checked = ROOT / "semicompreg", 0
    for path in package.glob("*/**/*.py"):
        own = LAYERS.index(path.relative_to(package).parts[0])
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("semicompreg"):
                layer = node.module.split(".")[1]
                assert layer.startswith("_") or LAYERS.index(layer) <= own, (path, node.module)
                checked += 1
    assert checked > 100


def test_importing_the_package_loads_no_optional_dependency():
    code = (
        "import sys, semicompreg; print({'matplotlib', 'dask', 'distributed'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
