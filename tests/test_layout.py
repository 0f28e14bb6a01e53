import ast
from pathlib import Path

import jaxeda

LAYERS = [
    "errors",
    "storage",
    "arrays",
    "model",
    "algebra",
    "operators",
    "local",
    "algorithms",
    "hybrid",
    "runtime",
    "ampl",
    "study",
    "cli",
]
PACKAGE = Path(jaxeda.__file__).parent


def test_imports_point_one_way():
    for path in PACKAGE.glob("*/*.py"):
        own = LAYERS.index(path.parent.name)
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                top, layer, *_ = (getattr(node, "module", None) or node.names[0].name).split(".") + [None]
                assert top != "problems_jax" or path.parent.name == "cli", path
                assert top != "jaxeda" or layer is None or LAYERS.index(layer) <= own, path


def test_every_public_name_loads_and_is_documented():
    assert all(getattr(jaxeda, name).__doc__ for name in jaxeda.__all__)
