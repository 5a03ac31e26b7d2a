"""The paper's four tables: iterations and seconds of space-time Schwarz on its three examples.

"first-rows" has two of their rows alone, which need less memory than the others beside them.
Each runs at the paper's size if that fits in --memory with all its factors kept, and else at the
largest size that does.
"""

import argparse
import sys
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1] / "demos"))

import example1
import example2
import example3
import paper

import spacetime
from spacetime.cli import Command

EXAMPLES = (example1.EXAMPLE, example2.EXAMPLE, example3.EXAMPLE)
NUMBERS = (1, 2, 3)
TIME_PARTS = 4
# A 3 x 3 block in single precision, less what equal subdomains share, and the blocks in a row of
# ILU(k), fitted to the peaks of subdomains with about ten nodes an axis.
BLOCK_BYTES = 30
BLOCKS_BY_FILL = (45, 110, 210, 330)
# Those of a solve that restarts, and all else that grows with the unknowns.
VECTORS = 95


@dataclass(frozen=True)
class Row:
    vertices: int
    subdomains: int
    papers_iterations: tuple[int, int, int] | None
    ratios: tuple[int, int] | None = (2, 2)  # None for one level
    fill: int = 0
    overlap: int = 1

    def gigabytes(self) -> float:
        # As if every axis were split equally often.
        cuts = self.subdomains**0.25 - 1
        nodes = (self.vertices + 2 * self.overlap * cuts) ** 4
        if self.ratios:
            coarse = [(self.vertices - 1) / ratio + 1 + 2 * cuts for ratio in self.ratios]
            nodes += coarse[0] ** 3 * coarse[1]
        vectors = VECTORS * 24 * self.vertices**4
        return (nodes * BLOCKS_BY_FILL[self.fill] * BLOCK_BYTES + vectors) / 1e9

    def options(self) -> dict[str, object]:
        options: dict[str, object] = {
            "space_parts": self.subdomains // TIME_PARTS,
            "time_parts": TIME_PARTS,
            "overlap": self.overlap,
            "sub_pc_factor_levels": self.fill,
        }
        if self.ratios:
            options |= {
                "levels": 2,
                "coarsen_space": self.ratios[0],
                "coarsen_time": self.ratios[1],
            }
        named = {f"schwarz_{name}": value for name, value in options.items()}
        return {"pc_python_type": "spacetime.SchwarzPC", **named}


def one_and_two_levels(
    vertices: int,
    subdomains: int,
    ratios: tuple[int, int],
    one: tuple[int, int, int],
    two: tuple[int, int, int],
) -> list[Row]:
    return [Row(vertices, subdomains, one, None), Row(vertices, subdomains, two, ratios)]


# A table is a list of groups, and a group's rows share one mesh.
TABLES = {
    "first-rows": [[Row(41, 256, (47, 55, 81))], [Row(49, 128, (83, 85, 93), (3, 1))]],
    "fill": [
        [
            Row(41, 256, papers, fill=fill)
            for fill, papers in enumerate([(47, 55, 81), (28, 36, 60), (18, 23, 48), (15, 20, 45)])
        ]
    ],
    "overlap": [
        [
            Row(41, 256, papers, overlap=overlap)
            for overlap, papers in {1: (47, 55, 81), 2: (39, 51, 69), 4: (37, 49, 68)}.items()
        ]
    ],
    "mesh": [
        [
            *one_and_two_levels(33, 64, (2, 2), (175, 228, 297), (57, 77, 76)),
            Row(33, 64, None, (2, 1)),
        ]
    ],
    "larger-meshes": [
        one_and_two_levels(49, 128, (3, 1), (346, 365, 405), (83, 85, 93)),
        one_and_two_levels(67, 512, (3, 1), (491, 599, 716), (105, 121, 137)),
    ],
    "subdomains": [
        [
            *one_and_two_levels(49, 128, (3, 1), (346, 365, 405), (83, 85, 93)),
            *one_and_two_levels(49, 256, (3, 1), (343, 363, 408), (82, 87, 90)),
            *one_and_two_levels(49, 512, (3, 1), (343, 363, 400), (82, 101, 100)),
            *one_and_two_levels(49, 1024, (3, 1), (351, 393, 433), (85, 100, 104)),
        ]
    ],
}


def largest_fitting(group: list[Row], gigabytes: float) -> list[Row]:
    ratio = np.lcm.reduce([ratio for row in group for ratio in row.ratios or ()])
    for vertices in range(group[0].vertices, 2 * ratio, -ratio):
        rows = [replace(row, vertices=vertices) for row in group]
        if max(row.gigabytes() for row in rows) <= gigabytes:
            return rows
    raise spacetime.InputError(f"no mesh of this table fits in {gigabytes:g} GB")


@lru_cache(maxsize=len(EXAMPLES))
def posed(example: int, vertices: int) -> "spacetime.Problem":
    time = spacetime.TimeGrid(0, 1, vertices - 1)
    return paper.problem(EXAMPLES[example - 1], paper.transport(vertices), time)


def measure(problem: "spacetime.Problem", row: Row, operator: str) -> str:
    try:
        result = spacetime.solve(
            problem, operator=operator, solver_parameters=row.options(), intervals=False
        )
    except spacetime.ConvergenceError as error:
        return f"over {error.result.iterations}"
    return f"{result.iterations} ({sum(result.seconds.values()):.0f} s)"


def main(command: Command) -> None:
    from mpi4py import MPI

    flags = command.arguments
    command.check_output()
    for name in flags.table or TABLES:
        lines = [
            "| Vertices (paper) | Subdomains | Coarse ratios | Fill | Overlap "
            "| Example 1 | Example 2 | Example 3 | Paper's iterations |",
            "| --- " * 9 + "|",
        ]
        for group in TABLES[name]:
            for row in largest_fitting(group, flags.memory):
                cells = [
                    f"{row.vertices} ({group[0].vertices})",
                    row.subdomains,
                    "{}, {}".format(*row.ratios) if row.ratios else "one level",
                    row.fill,
                    row.overlap,
                    *(
                        measure(posed(k, row.vertices), row, flags.operator)
                        if k in (flags.example or NUMBERS)
                        else "not run"
                        for k in NUMBERS
                    ),
                    " / ".join(map(str, row.papers_iterations or ())),
                ]
                lines.append(f"| {' | '.join(map(str, cells))} |")
                if MPI.COMM_WORLD.rank == 0:
                    print(lines[-1], flush=True)
                    (flags.out / f"{name}.md").write_text("\n".join(lines) + "\n")


if __name__ == "__main__":
    command = Command(__doc__)
    command.parser.formatter_class = argparse.RawDescriptionHelpFormatter
    add = command.parser.add_argument
    add("--table", action="append", choices=list(TABLES), help="may be repeated (default: all)")
    add("--example", action="append", type=int, choices=NUMBERS, help="likewise")
    add("--memory", type=float, default=22, metavar="GB", help="for all ranks (%(default)s)")
    raise SystemExit(command.run(main))
