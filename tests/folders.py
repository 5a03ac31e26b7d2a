"""Where the tests' files are."""

import os
from pathlib import Path

DATA = Path(__file__).parent / "data"
# Other people's files, which are no part of the project. Tests that need them skip without.
SHARED = Path(os.environ.get("SPACETIME_SHARED", DATA.parents[2] / "shared"))
ROOM = DATA.parents[1] / "demos/cases/room"
