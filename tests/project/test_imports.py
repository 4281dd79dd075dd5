import ast
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
# A part imports only from those that come after it.
LAYERS = {
    "svrg_optax": "__init__ nnx _moved _linen _solver _compare _epoch _diagnostics _passes "
    "_chain prox _beyond _svrg schedules _equation _storage _base",
    "experiments/svrg_experiments": "__main__ commands studies plots dry_run runs training "
    "machines presets settings models data console quiet interrupt errors __init__",
}


def test_the_library_loads_no_framework_and_no_solver_and_starts_no_backend():
    program = (
        "import sys, jax, svrg_optax as s; s.pmap_full_grad(len); s.alpha_svrg(0.5);"
        "jax.config.update('jax_num_cpu_devices', 3); print(*sys.modules)"
    )
    loaded = set(subprocess.check_output([sys.executable, "-c", program], text=True).split())
    assert not loaded & {
        "flax",
        "matplotlib",
        "tensorflow_datasets",
        "svrg_experiments",
        "svrg_optax._solver",
    }


def test_every_extra_that_brings_flax_excludes_the_jax_that_breaks_it():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    extras = project["optional-dependencies"].values()
    with_flax = [needs for needs in extras if any(need.startswith("flax") for need in needs)]
    assert with_flax
    assert all("jax!=0.12.2" in needs for needs in with_flax)


def test_the_experiments_use_only_the_public_api():
    sources = (ROOT / "experiments").rglob("*.py")
    assert [
        p for p in sources if re.search(r"svrg(_optax)?(\.| import )_", p.read_text("utf-8"))
    ] == []


@pytest.mark.parametrize("folder", LAYERS)
def test_imports_run_one_way(folder):
    order, package, upward = LAYERS[folder].split(), ROOT / folder, []
    for path in package.rglob("*.py"):
        own = order.index(path.relative_to(package).parts[0].removesuffix(".py"))
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith(package.name):
                parts = (f"{node.module}.{alias.name}".split(".")[1] for alias in node.names)
                upward += [(path.name, part) for part in parts if order.index(part) < own]
    assert upward == []
