import re
import subprocess
import sys
from pathlib import Path


def test_the_library_loads_no_framework_and_starts_no_backend():
    program = (
        "import sys, jax, svrg_optax as s; s.pmap_full_grad(len); s.alpha_svrg(0.5);"
        "jax.config.update('jax_num_cpu_devices', 3); print(*sys.modules)"
    )
    loaded = set(subprocess.check_output([sys.executable, "-c", program], text=True).split())
    assert not loaded & {"flax", "tensorflow_datasets", "grain", "svrg_experiments"}


def test_the_experiments_use_only_the_public_api():
    sources = (Path(__file__).parents[2] / "experiments").rglob("*.py")
    assert [
        p for p in sources if re.search(r"svrg(_optax)?(\.| import )_", p.read_text("utf-8"))
    ] == []
