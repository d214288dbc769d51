import re
from pathlib import Path

import jaxcr

LAYERS = [
    *("data", "design", "integrate", "contracts", "models"),
    *("samplers", "run", "results", "api", "blocks", "study", "cli"),
]


def test_a_folder_imports_only_from_those_before_it():
    for place, layer in enumerate(LAYERS):
        allowed = {"errors", *LAYERS[: place + 1]} - (
            {"models"} if layer in ("samplers", "run") else set()
        )
        files = list((Path(jaxcr.__file__).parent / layer).rglob("*.py"))
        assert files
        for file in files:
            assert set(re.findall(r"from jaxcr\.(\w+)", file.read_text())) <= allowed, file


def test_every_public_name_resolves():
    names = [getattr(jaxcr, name).__name__.removeprefix("jaxcr.") for name in jaxcr.__all__]
    assert names == jaxcr.__all__
