import subprocess
import sys

# In a new process, since other tests have loaded the kernels in this one.
SCRIPT = """
import importlib, pathlib, recon
from numba.core.dispatcher import Dispatcher
from recon.warm_up import WARM_UPS

for step in WARM_UPS:
    step()
root = pathlib.Path(recon.__file__).parent
for path in root.rglob("*.py"):
    if "@compiled" in path.read_text(encoding="utf-8"):
        parts = path.relative_to(root.parent).with_suffix("").parts
        for name, kernel in vars(importlib.import_module(".".join(parts))).items():
            if isinstance(kernel, Dispatcher) and kernel.targetoptions.get("nogil"):
                print(f"{parts[1]}.{name}", len(kernel.signatures))
"""


def test_warming_up_loads_every_kernel():
    done = subprocess.run(
        [sys.executable, "-c", SCRIPT], capture_output=True, text=True, check=True
    )
    loaded = dict(line.split() for line in done.stdout.splitlines())
    assert {"subspace._solve", "fingerprint.refine", "rpca.reflect"} < set(loaded)
    assert {name: count for name, count in loaded.items() if count != "1"} == {}
