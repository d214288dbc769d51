"""The shape of the package: what may import what, and one meaning for each name."""

import ast
import re
from collections import Counter
from graphlib import TopologicalSorter
from pathlib import Path

import jaxcr
from jaxcr.families import FAMILIES

ROOT = Path(jaxcr.__file__).parent
LAYERS = [
    *(
        "errors",
        "garbage",
        "markup",
        "examples",
        "flags",
        "families",
        "data",
        "parameters",
        "integration",
    ),
    *("contracts", "samplers", "inference", "results", "api", "blocks", "study"),
    *("individuals", "layout", "hmm", "spatial", "models", "demo", "cli", "__main__"),
]
FILES = {
    ".".join(("jaxcr", *file.relative_to(ROOT).with_suffix("").parts)).removesuffix(
        ".__init__"
    ): file
    for file in ROOT.rglob("*.py")
}
TREES = {module: ast.parse(file.read_text()) for module, file in FILES.items()}


def imports_of(module):
    """Those inside functions too, and those that are only for type checkers.

    The package's own `__init__` is left out: it imports each public name on its first use.
    """
    found = set()
    for node in ast.walk(TREES[module]):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            assert not node.level
            inner = (f"{node.module}.{alias.name}" for alias in node.names)
            found |= {name if name in FILES else node.module for name in inner}
    own = {name for name in found if name.startswith("jaxcr.")}
    assert own <= set(FILES), module
    return own


def test_there_is_no_import_cycle():
    order = list(TopologicalSorter({name: imports_of(name) for name in FILES}).static_order())
    assert len(order) == len(FILES)


def test_a_folder_imports_only_from_those_before_it():
    for module in set(FILES) - {"jaxcr"}:
        allowed = LAYERS[: LAYERS.index(module.split(".")[1]) + 1]
        assert {name.split(".")[1] for name in imports_of(module)} <= set(allowed), module


def test_only_the_registry_and_the_families_name_a_family():
    names = re.compile(rf"\b({'|'.join(FAMILIES)})\b|jaxcr\.(models|hmm|spatial)")
    for folder in "samplers", "results", "study", "cli":
        for file in (ROOT / folder).rglob("*.py"):
            assert not names.search(file.read_text()), file


def test_results_run_no_sampler():
    runners = {"jaxcr.inference.choice", "jaxcr.inference.method", "jaxcr.inference.pilot"}
    for module in FILES:
        assert not (FILES[module].parent.name == "results" and imports_of(module) & runners), module


def test_no_class_name_is_used_twice():
    names = Counter(
        node.name
        for module, tree in TREES.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.ClassDef)
        and not (node.name == "State" and module.startswith("jaxcr.samplers"))
    )
    assert [name for name, count in names.items() if count > 1] == []


def test_every_public_name_resolves():
    names = [getattr(jaxcr, name).__name__.removeprefix("jaxcr.") for name in jaxcr.__all__]
    assert names == jaxcr.__all__
