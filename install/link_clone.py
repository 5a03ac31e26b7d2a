"""Gives this clone a small environment on top of the Python that has Firedrake.

`python link_clone.py CACHE` prints the folders to put first on PATH. Firedrake's own installation
is never written to. What it lacks goes into a layer that all clones share, and the clone's
environment holds only an editable install.
"""

import configparser
import fcntl
import hashlib
import site
import subprocess
import sys
import sysconfig
import venv
from collections.abc import Callable
from pathlib import Path

CHECKOUT = Path(__file__).resolve().parent.parent
# Their own scripts would start another Python, which does not see this clone.
RELINKED_TOOLS = ("mypy", "pip", "pytest")


def requirements() -> list[str]:
    config = configparser.ConfigParser()
    config.read(CHECKOUT / "setup.cfg")
    listed = config["options"]["install_requires"] + config["options.extras_require"]["dev"]
    return ["setuptools>=70.1", *listed.split()]


def site_packages(environment: Path) -> Path:
    return Path(sysconfig.get_path("purelib", "venv", {"base": str(environment)}))


def create_on_top_of(environment: Path, folders: list[str]) -> None:
    venv.create(environment, clear=True, symlinks=True)
    lines = [f"import site; site.addsitedir({folder!r})\n" for folder in folders]
    # Python reads these files in alphabetical order, and this clone must come before any other.
    (site_packages(environment) / "zz_firedrake.pth").write_text("".join(lines))
    (environment / "base-python").write_text(sys.executable)


def pip_install(environment: Path, *arguments: str) -> None:
    log = environment / "pip.log"
    command = [str(environment / "bin/python"), "-m", "pip", "install", *arguments]
    # pip's own cache would lie outside ours.
    command += ["--cache-dir", str(environment.parent.parent / "pip")]
    with log.open("w") as output:
        status = subprocess.call(command, stdin=subprocess.DEVNULL, stdout=output, stderr=output)
    if status:
        cause = "".join(f"    {line}\n" for line in log.read_text().splitlines()[-15:])
        sys.exit(f"spacetime: pip failed. The cause:\n{cause}spacetime: the whole log is {log}")


def cached(parent: Path, identity: list[str], build: Callable[[Path], None]) -> Path:
    """The folder for this identity, built once even if many ranks ask at the same moment."""
    folder = parent / hashlib.sha256("\n".join(identity).encode()).hexdigest()[:16]
    stamp = folder / "ready"
    if not stamp.exists():
        parent.mkdir(parents=True, exist_ok=True)
        with folder.with_suffix(".lock").open("w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            if not stamp.exists():
                build(folder)
                stamp.touch()
    return folder


def main(cache: Path) -> None:
    searched = [*site.getsitepackages(), site.getusersitepackages()]
    base_folders = [folder for folder in sys.path if folder in searched]

    def build_layer(layer: Path) -> None:
        print("spacetime: installing Python packages and test tools (1 minute)", file=sys.stderr)
        create_on_top_of(layer, base_folders)
        pip_install(layer, *requirements())

    layer = cached(cache / "layers", [sys.executable, sys.version, *requirements()], build_layer)

    def build_clone(clone: Path) -> None:
        create_on_top_of(clone, [str(site_packages(layer))])
        pip_install(clone, "--no-deps", "--no-build-isolation", "--editable", str(CHECKOUT))
        for tool in RELINKED_TOOLS:
            script = clone / "bin" / tool
            script.write_text(f'#!/bin/sh\nexec "$(dirname "$0")/python" -P -m {tool} "$@"\n')
            script.chmod(0o755)

    identity = [str(layer), str(CHECKOUT), (CHECKOUT / "setup.cfg").read_text()]
    clone = cached(cache / "clones", identity, build_clone)
    print(clone / "bin", layer / "bin", Path(sys.executable).parent, sep=":")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
