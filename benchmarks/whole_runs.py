"""Whole processes side by side, as a user waits for them. Run it without mpiexec."""

import argparse
import json
import subprocess
import sys
import tempfile
from dataclasses import dataclass, replace
from pathlib import Path
from statistics import median
from time import perf_counter

ROOT = Path(__file__).resolve().parents[1]
HEADLINE = "python demos/example1.py --vertices {} --data-refinement 1 --no-intervals"
SCHWARZ = (
    " -pc_type python -pc_python_type spacetime.SchwarzPC -schwarz_levels 2"
    " -schwarz_space_parts 16 -schwarz_time_parts 4"
)
AUTOMATIC = HEADLINE.format(33).replace("--no-intervals", "--beta-time auto --beta-space auto")
REAL = ("initial", "aquifer", "places", "film", "image")
# Each group's commands, and the ranks on which they run.
GROUPS: dict[str, dict[str, tuple[int, ...]]] = {
    "headline": {HEADLINE.format(49): (1, 2)},
    "intervals": {HEADLINE.format(49).removesuffix(" --no-intervals"): (1,)},
    "automatic": {HEADLINE.format(33): (1,), AUTOMATIC: (1,)},
    "usual": {"python demos/example1.py": (1,), "python demos/example1.py --no-intervals": (1,)},
    "paper": {"python demos/example1.py --paper --no-intervals": (2,)},
    "schwarz": {HEADLINE.format(33) + SCHWARZ: (1, 2)},
    "real": {f"python benchmarks/real_problems.py {name}": (1,) for name in REAL},
    "weak": {"python demos/example2.py --paper --penalty h1-l2 --no-intervals": (2,)},
}


@dataclass(frozen=True)
class Process:
    words: tuple[str, ...]
    ranks: int = 1
    checkout: Path = ROOT

    def __str__(self) -> str:
        return f"{self.checkout.name}, {self.ranks} rank(s): {' '.join(self.words)}"

    def measure(self) -> dict[str, float]:
        """Seconds, and the peak memory of all ranks."""
        with tempfile.TemporaryDirectory() as out:
            launcher = ["mpiexec", "-n", str(self.ranks)] * (self.ranks > 1)
            seconds, _ = timed([*launcher, *self.words, "--out", out], self.checkout)
            report = json.loads(Path(out, "report.json").read_text())
        return {"whole": seconds, **report["seconds"], "MB": report["peak_memory_mb"]}


def timed(words: list[str], checkout: Path) -> tuple[float, str]:
    started = perf_counter()
    done = subprocess.run(["./run", *words], cwd=checkout, capture_output=True, text=True)
    if done.returncode:
        sys.exit(done.stderr)
    return perf_counter() - started, done.stdout


def forward_run(script: Path) -> dict[str, float]:
    seconds, printed = timed(["python", str(script.resolve()), "49", "1"], ROOT)
    return {"whole": seconds, "time loop": float(printed.split()[0])}


def show(name: object, runs: list[dict[str, float]]) -> None:
    figures = (f"{key} {median(run[key] for run in runs):.2f}" for key in runs[0])
    print(f"{name}\n  {', '.join(figures)}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("groups", nargs="*", help=f"of {', '.join(GROUPS)}; or a command, as 'invert case.toml'")
    add("--yardstick", type=Path, default=ROOT / "benchmarks/forward_run.py", help="its script")
    add("--earlier", type=Path, help="a checkout of another version, to compare with")
    add("--repeats", type=int, default=3, help="(%(default)s)")
    flags = parser.parse_args()
    for name in flags.groups or GROUPS:
        commands = GROUPS.get(name, {f"spacetime {name}": (1,)}).items()
        processes = [Process(tuple(text.split()), n) for text, ranks in commands for n in ranks]
        if flags.earlier:
            processes += [replace(each, checkout=flags.earlier) for each in processes]
        runs: dict[object, list[dict[str, float]]] = {}
        # In turn, so that a machine that slows down slows them all.
        for _ in range(flags.repeats):
            if name in ("headline", "real", "weak"):
                runs.setdefault("forward run", []).append(forward_run(flags.yardstick))
            for process in dict.fromkeys(processes):
                runs.setdefault(process, []).append(process.measure())
        for title, figures in runs.items():
            show(title, figures)


if __name__ == "__main__":
    main()
