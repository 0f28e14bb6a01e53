import ast
import re
from pathlib import Path

import api_reference

import jaxeda

LAYERS = """
    errors attempts storage threads platforms barrier arrays _jax model expression reformulation operators nlp
    algorithms hybrid mip first_order derivative_free run methods results black_box api ampl study cli
""".split()  # noqa: SIM905
PACKAGE = Path(jaxeda.__file__).parent


def test_imports_point_one_way():
    for path in PACKAGE.glob("*/*.py"):
        own = LAYERS.index(path.parent.name)
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                top, layer, *_ = (getattr(node, "module", None) or node.names[0].name).split(".") + [None]
                assert top != "problems_jax" or path.parent.name == "cli", path
                assert top != "jaxeda" or layer is None or LAYERS.index(layer) <= own, path


def test_no_package_reaches_for_the_underscore_members_of_another():
    def attributes(package):
        return [node for path in package.glob("*.py") for node in ast.walk(ast.parse(path.read_text("utf-8")))]

    for package in filter(Path.is_dir, PACKAGE.iterdir()):
        nodes = attributes(package)
        own = {node.name for node in nodes if isinstance(node, ast.FunctionDef)} | {"_replace", "_asdict", "_fields"}
        own |= {"_exit"} | ({"_internal_device_list"} if package.name == "_jax" else set())
        own |= {node.id for node in nodes if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)}
        own |= {node.attr for node in nodes if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store)}
        used = {node.attr for node in nodes if isinstance(node, ast.Attribute) and re.match("_[a-z]", node.attr)}
        assert used <= own, package.name


def test_every_public_name_loads_and_is_documented():
    assert all(getattr(jaxeda, name).__doc__ for name in jaxeda.__all__)


def test_only_one_module_names_the_internals_of_jax():
    naming = [path.relative_to(PACKAGE) for path in PACKAGE.rglob("*.py") if "jax._src" in path.read_text("utf-8")]
    assert naming == [Path("_jax/internals.py")]


def test_the_citation_has_the_version():
    assert f"version: {jaxeda.__version__}\n" in (PACKAGE.parent / "CITATION.cff").read_text("utf-8")


def test_the_api_reference_is_that_of_the_docstrings():
    assert (PACKAGE.parent / "docs/api.md").read_text("utf-8") == api_reference.text(), "run scripts/api_reference.py"
