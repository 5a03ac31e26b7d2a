"""The yardstick as a whole process: Example 1 in plain Firedrake, from mesh to last step."""

import argparse
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "demos"))

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("vertices", type=int)
    parser.add_argument("repeats", type=int, nargs="?", default=1, help="of the time loop")
    flags = parser.parse_args()
    del sys.argv[1:]  # PETSc would take them for its own

    import example1
    import stepping

    import spacetime

    model = stepping.plain_transport(flags.vertices)
    timed = stepping.yardstick(model, spacetime.TimeGrid(0, 1, flags.vertices - 1), example1.source)
    print(*(f"{timed().seconds:.2f} s" for _ in range(flags.repeats)))
