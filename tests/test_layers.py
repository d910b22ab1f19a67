"""Imports point down the layers of docs/architecture.md, and optional packages are imported only where used."""

import ast
import subprocess
import sys
from pathlib import Path

import jspsa

LAYERS = [
    {"_version", "_core"},
    {"_batching"},
    {"estimators"},
    {"_transforms"},
    {"_methods"},
    {"_problem"},
    {"_results"},
    {"_step"},
    {"_engines"},
    {"_supervise"},
    {"_drivers"},
    {"_interop", "qiskit"},
    {"_studies"},
    {"problems", "plot", "extend"},
    {"__init__"},
    {"_demo", "__main__"},
]
LEVEL = {name: level for level, names in enumerate(LAYERS) for name in names}
ROOT = Path(jspsa.__file__).parent


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_imports_point_down_and_avoid_private_modules():
    for path in ROOT.rglob("*.py"):
        own = LEVEL[path.relative_to(ROOT).parts[0].removesuffix(".py")]
        for name in imports(path):
            package, *rest = name.split(".")
            assert "_src" not in rest, f"{path.name} imports {name}"
            if package == "jspsa":
                assert LEVEL.get(rest[0] if rest else "", LEVEL["__init__"]) <= own, f"{path.name} imports {name}"


def test_importing_loads_no_optional_package_and_sets_no_flag():
    code = """
import sys, jax, optax
flags = dict(jax.config.values)
import jspsa
assert flags == dict(jax.config.values)
print(*{"matplotlib", "pandas", "qiskit", "flax", "equinox", "distributed", "scipy.optimize"} & sys.modules.keys())
"""
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.strip() == ""
