"""The shape of the package, which docs/architecture.md describes."""

import ast
import inspect
import re
import subprocess
import sys
from collections import Counter

import numpy as np
import pytest
from helpers import ROOT
from scipy.sparse.csgraph import connected_components

import semicompreg as scr

PACKAGE = ROOT / "semicompreg"
LAYERS = ["data", "hazards", "frailties", "optimize", "likelihood", "reporting", "fitting"]
LAYERS += ["prediction", "nonparametric", "inference", "simulation", "fitter", "summaries"]
LAYERS += ["continuous", "bayes", "regularization", "assessment", "direct", "uncertainty"]
LAYERS += ["counterfactual", "base"]
LAYERS += ["imputation", "cross_validation", "models", "trials", "treatment", "datasets"]
#: The layers that may name a model.
KNOW_MODELS = {"models", "trials"}
MODELS = [own for own in vars(scr).values() if hasattr(own, "from_formula")]
#: The models that are variants of another, and may import from its folder.
BUILDS_ON = {"dropout": "illness_death", "additive": "illness_death"}
SOURCES = {
    path.relative_to(PACKAGE).parts: path.read_text()
    for path in PACKAGE.rglob("*.py")
    if path not in (PACKAGE / "__init__.py", PACKAGE / "sklearn.py")
}


def imports():
    for path, text in SOURCES.items():
        for node in ast.walk(ast.parse(text)):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("semicompreg"):
                yield path, node.module.split(".")[1:]


def rank(name):
    return -1 if name.startswith("_") else LAYERS.index(name)


def test_each_layer_imports_only_from_those_before_it():
    found = list(imports())
    assert len(found) > 500
    assert not [(path, module) for path, module in found if rank(module[0]) > rank(path[0])]


def test_the_only_circles_of_imports_join_a_model_and_its_results():
    places = {path: j for j, path in enumerate(SOURCES)}
    links = np.zeros((len(places), len(places)))
    for path, module in imports():
        if (target := (*module[:-1], f"{module[-1]}.py")) in places:
            links[places[path], places[target]] = 1
    assert links.sum() > 500
    _, circle = connected_components(links, connection="strong")
    within = [path for path, j in places.items() if (circle == circle[j]).sum() > 1]
    assert not [path for path in within if not path[-1].endswith(("_model.py", "_results.py"))]
    folders = {(circle[places[path]], path[:-1]) for path in within}
    assert len(folders) == len(dict(folders))


def test_a_model_imports_from_no_other_but_the_one_it_varies():
    pairs = {(path[1], module[1]) for path, module in imports() if path[0] == module[0] == "models"}
    assert {(own, other) for own, other in pairs if own != other} == set(BUILDS_ON.items())


def test_shared_code_names_no_model():
    assert len(MODELS) == 9
    names = re.compile("|".join(model.__name__ for model in MODELS))
    assert not [
        path for path, text in SOURCES.items() if path[0] not in KNOW_MODELS and names.search(text)
    ]


def test_only_a_models_own_code_reaches_into_it():
    reaching = {path[0] for path, text in SOURCES.items() if re.search(r"model\._[a-z]", text)}
    assert reaching <= {"base", "imputation", "cross_validation", *KNOW_MODELS}


@pytest.mark.parametrize("name", [n for n in scr.__all__ if inspect.isclass(getattr(scr, n))])
def test_a_public_class_has_at_most_five_of_ours_in_its_line(name):
    assert sum(own.__module__.startswith("semicompreg") for own in getattr(scr, name).__mro__) <= 5


def test_no_shared_class_name_has_two_meanings():
    names = Counter(
        node.name
        for text in SOURCES.values()
        for node in ast.parse(text).body
        if isinstance(node, ast.ClassDef) and not node.name.startswith("_")
    )
    assert len(names) > 300
    assert not [name for name, count in names.items() if count > 1]


def test_any_is_rare():
    text = "".join(SOURCES.values())
    assert len(re.findall(r"\bAny\b", text)) < 0.012 * text.count("\n")


@pytest.mark.parametrize("model", MODELS)
def test_from_formula_has_the_options_of_its_constructor(model):
    own, constructor = (
        [p for p in inspect.signature(call).parameters.values() if p.kind is p.KEYWORD_ONLY]
        for call in (model.from_formula, model)
    )
    assert own[0].name == "eval_env"
    assert own[1:] == constructor


def test_the_architecture_page_names_files_that_exist():
    named = re.findall(r"`([\w/]+/_\w+\.py)`", (ROOT / "docs" / "architecture.md").read_text())
    assert len(named) > 20
    assert not [name for name in named if not (PACKAGE / name).exists()]


@pytest.mark.slow
def test_importing_the_package_loads_no_optional_dependency():
    optional = {"matplotlib", "dask", "distributed", "sklearn"}
    code = f"import sys, semicompreg; print({optional} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
