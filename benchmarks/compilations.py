"""How often the compiler runs on a cold start of Example 1, on one rank and on more."""

import os
import shutil
import subprocess
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
DEMO = "python demos/example1.py --vertices 13 --no-plots"


def compilations(ranks: int) -> int:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        # Open MPI's wrapper calls the compiler that OMPI_CC names.
        counting = folder / "gcc"
        compiler = shutil.which(os.environ.get("OMPI_CC", "gcc"))
        counting.write_text(f'#!/bin/sh\necho "$@" >>{folder}/calls\nexec {compiler} "$@"\n')
        counting.chmod(0o755)
        cold = {"PYOP2_CACHE_DIR": name, "FIREDRAKE_TSFC_KERNEL_CACHE_DIR": name}
        words = ["mpiexec", "-n", str(ranks), *DEMO.split(), "--out", f"{folder}/results"]
        environment = os.environ | cold | {"OMPI_CC": str(counting)}
        subprocess.run(words, cwd=ROOT, env=environment, check=True, capture_output=True)
        return (folder / "calls").read_text().count("-shared")


if __name__ == "__main__":
    for ranks in (1, 2, 4):
        print(f"{ranks} rank(s): {compilations(ranks)} compilations")
