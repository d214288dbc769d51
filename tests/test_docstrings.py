"""Every public function, class and method explains its arguments and result, with an example."""

import doctest
import inspect
import re
from functools import cache
from pathlib import Path
from pkgutil import resolve_name

import matplotlib.pyplot as plt
import pytest

import jaxcr
from jaxcr.families import FAMILIES

ROOT = Path(__file__).parents[1]
LISTED = re.findall(
    r"^\.\. auto\w+:: ([\w.]+)(\(\))?", (ROOT / "docs/reference.md").read_text(), re.M
)
RESULTS = [resolve_name(name) for name, is_a_result in LISTED if is_a_result]
CALLED = [resolve_name(name) for name, is_a_result in LISTED if not is_a_result]


def methods(kind):
    found = inspect.getmembers(kind, inspect.isfunction)
    return [own for name, own in found if name[0] != "_" and own.__module__.startswith("jaxcr")]


KINDS = *RESULTS, *(family.fit_class for family in FAMILIES.values())
EVERY = dict.fromkeys([*CALLED, *RESULTS, *(own for kind in KINDS for own in methods(kind))])
EVERY = [own for own in EVERY if not (inspect.isclass(own) and issubclass(own, Exception))]
each = pytest.mark.parametrize("public", EVERY, ids=lambda own: own.__qualname__)


def test_the_reference_has_every_public_name():
    wanted = {f"jaxcr.{name}" for name in jaxcr.__all__ if name != "blocks"}
    wanted |= {f"jaxcr.blocks.{name}" for name in jaxcr.blocks.__all__}
    assert wanted <= {name for name, _ in LISTED}


def test_the_citation_is_of_this_version():
    assert f"\nversion: {jaxcr.__version__}\n" in (ROOT / "CITATION.cff").read_text()


@each
def test_it_is_explained(public):
    text, signature = inspect.getdoc(public), inspect.signature(public)
    explained = ", ".join(re.findall(r"^    (\w+(?:, \w+)*): ", text, re.M)).split(", ")
    assert public in RESULTS or set(signature.parameters) - {"self"} <= set(explained)
    assert inspect.isclass(public) or signature.return_annotation is None or "Returns:" in text
    assert ">>> " in text


@each
@pytest.mark.examples
def test_its_example_runs(public, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    jaxcr.write_examples()
    run(public, dict(first_names()))
    plt.close("all")


@cache
def first_names():
    return run(jaxcr.fit, {"jaxcr": jaxcr})


def run(public, names):
    examples = doctest.DocTestParser().get_examples(inspect.getdoc(public))
    exec("".join(example.source for example in examples), names)
    return names
