"""Whole processes side by side, as a user waits for them. Run it without mpiexec."""

import argparse
import json
import subprocess
import tempfile
from pathlib import Path
from statistics import median
from time import perf_counter

ROOT = Path(__file__).parents[1]
SAME_MESH = ["--vertices", "49", "--data-refinement", "1"]


def run(command: list[str], folder: Path) -> tuple[float, dict | None]:
    """The seconds, and the report if there is one."""
    with tempfile.TemporaryDirectory() as out:
        is_demo = any("example" in word for word in command)
        started = perf_counter()
        words = ["./run", *command, *(["--out", out] if is_demo else [])]
        subprocess.run(words, cwd=folder, check=True, stdout=subprocess.DEVNULL)
        seconds = perf_counter() - started
        return seconds, json.loads(Path(out, "report.json").read_text()) if is_demo else None


def demo(*flags: str, ranks: int = 1) -> list[str]:
    return [*["mpiexec", "-n", str(ranks)] * (ranks > 1), "python", "demos/example1.py", *flags]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--yardstick", type=Path, default=ROOT / "benchmarks/forward_run.py", help="its script")
    add("--earlier", type=Path, help="a checkout of another version, to compare with")
    add("--repeats", type=int, default=3, help="(%(default)s)")
    add("--same-mesh-only", action="store_true", help="leave out the README's and the paper's run")
    flags = parser.parse_args()
    groups = [
        {
            "forward run": (["python", str(flags.yardstick.resolve()), "49", "1"], ROOT),
            "49^4": (demo(*SAME_MESH), ROOT),
            "49^4, 2 ranks": (demo(*SAME_MESH, ranks=2), ROOT),
        }
    ]
    for name, command in (("25^4", demo()), ("--paper, 2 ranks", demo("--paper", ranks=2))):
        earlier = {f"{name}, earlier": (command, flags.earlier)} if flags.earlier else {}
        groups.append(earlier | {name: (command, ROOT)})
    for group in groups[:1] if flags.same_mesh_only else groups:
        # In turn, so that a machine that slows down slows them all.
        rounds = [[run(*each) for each in group.values()] for _ in range(flags.repeats)]
        times = [median(seconds for seconds, _ in runs) for runs in zip(*rounds, strict=True)]
        for name, seconds, (_, report) in zip(group, times, rounds[-1], strict=True):
            line = f"{name}: {seconds:.1f} s, {seconds / times[0]:.2f} of the first"
            if report:
                phases = ", ".join(f"{key} {value:.1f}" for key, value in report["seconds"].items())
                line += f"; {report['peak_memory_mb']:.0f} MB; {phases}"
            print(line, flush=True)


if __name__ == "__main__":
    main()
