"""Imports point down the layers of docs/architecture.md, and optional packages are imported only where used."""

import ast
import graphlib
import subprocess
import sys
from pathlib import Path

import jspsa

LAYERS = [
    {"_version", "_core"},
    {"_losses"},
    {"_measuring"},
    {"_batching"},
    {"estimators"},
    {"_transforms"},
    {"_methods"},
    {"_problem"},
    {"_storage"},
    {"_compat.tables"},  # plain arrays, which `Result.load` needs
    {"_results"},
    {"_step"},
    {"_engines"},
    {"_compat"},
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


def level(parts):
    return LEVEL.get(".".join(parts[:2]), LEVEL.get("".join(parts[:1]), LEVEL["__init__"]))


def test_imports_point_down_and_avoid_private_modules():
    for path in ROOT.rglob("*.py"):
        parts = path.relative_to(ROOT).with_suffix("").parts
        assert parts[0] in LEVEL
        for name in imports(path):
            package, *rest = name.split(".")
            assert "_src" not in rest, f"{path.name} imports {name}"
            if package == "jspsa":
                assert level(rest) <= level(parts), f"{path.name} imports {name}"


def test_no_modules_import_one_another_in_a_circle():
    def name_of(path):
        return ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(".__init__")

    modules = {name_of(path): path for path in ROOT.rglob("*.py")}
    # `from a import b` needs the module `a.b` if there is one, and else `a`.
    needs = {
        module: {name if name in modules else name.rpartition(".")[0] for name in imports(path)} & modules.keys()
        for module, path in modules.items()
    }
    assert "jspsa._problem.job" in needs["jspsa._drivers.minimize"]
    graphlib.TopologicalSorter(needs).prepare()  # raises `CycleError`, which lists the circle


def test_importing_loads_no_optional_package_and_sets_no_flag():
    code = """
import sys, jax, optax
flags = dict(jax.config.values)
import jspsa
jspsa.plot.heatmap, jspsa.problems.sphere
assert flags == dict(jax.config.values)
print(*{"matplotlib", "pandas", "qiskit", "flax", "equinox", "distributed", "scipy.optimize"} & sys.modules.keys())
"""
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.strip() == ""
