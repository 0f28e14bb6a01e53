import ast
import importlib
import re
from pathlib import Path

import api_reference

import jaxeda

LAYERS = [
    "errors",
    "core",
    "model",
    "symbolic",
    "nlp",
    "search",
    "run",
    "methods",
    "results",
    "api",
    "ampl",
    "study",
    "cli",
]
PACKAGE = Path(jaxeda.__file__).parent


def nodes_of(path):
    return list(ast.walk(ast.parse(path.read_text("utf-8"))))


def imports_of(path):
    """Each imported name, as the parts of its whole path."""
    for node in nodes_of(path):
        if isinstance(node, ast.Import | ast.ImportFrom):
            for name in node.names:
                yield ([*node.module.split(".")] if isinstance(node, ast.ImportFrom) else []) + name.name.split(".")


def test_imports_point_one_way():
    for path in PACKAGE.glob("*/**/*.py"):
        own = path.relative_to(PACKAGE).parts[0]
        for top, *rest in imports_of(path):
            assert top != "problems_jax" or own == "cli", path
            assert top != "jaxeda" or rest[:1] in ([], ["__version__"]) or LAYERS.index(rest[0]) <= LAYERS.index(own), (
                path
            )


def test_a_method_is_known_outside_its_folder_only_by_what_that_exports():
    folders = {path.parent.name: path.parent for path in PACKAGE.glob("methods/*/__init__.py")}
    for path in PACKAGE.rglob("*.py"):
        for parts in imports_of(path):
            if parts[:2] == ["jaxeda", "methods"] and len(parts) > 3 and parts[2] in folders:
                exported = importlib.import_module(".".join(parts[:3])).__all__
                assert folders[parts[2]] in path.parents or (len(parts) == 4 and parts[3] in exported), (path, parts)


def test_no_package_reaches_for_the_underscore_members_of_another():
    for package in {path.parent for path in PACKAGE.glob("*/**/*.py")}:
        nodes = [node for path in package.glob("*.py") for node in nodes_of(path)]
        own = {node.name for node in nodes if isinstance(node, ast.FunctionDef)} | {"_replace", "_asdict", "_fields"}
        own |= {"_exit", "_make"} | ({"_internal_device_list"} if package.name == "core" else set())
        own |= {node.id for node in nodes if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)}
        own |= {node.attr for node in nodes if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store)}
        used = {node.attr for node in nodes if isinstance(node, ast.Attribute) and re.match("_[a-z]", node.attr)}
        assert used <= own, package.name


def test_every_public_name_loads_and_is_documented():
    assert all(getattr(jaxeda, name).__doc__ for name in jaxeda.__all__)


def test_only_one_module_names_the_internals_of_jax():
    naming = [path.relative_to(PACKAGE) for path in PACKAGE.rglob("*.py") if "jax._src" in path.read_text("utf-8")]
    assert naming == [Path("core/internals.py")]


def test_the_citation_has_the_version():
    assert f"version: {jaxeda.__version__}\n" in (PACKAGE.parent / "CITATION.cff").read_text("utf-8")


def test_the_api_reference_is_that_of_the_docstrings():
    assert (PACKAGE.parent / "docs/api.md").read_text("utf-8") == api_reference.text(), "run scripts/api_reference.py"
