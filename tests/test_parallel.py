"""Runs the marked tests again under mpiexec."""

import pytest

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("ranks", "marker"), [(2, "parallel"), (3, "three_ranks"), (4, "four_ranks")]
)
def test_on_several_ranks(launch, ranks, marker):
    words = "-m", marker, "-q", "-p", "no:cacheprovider"
    done = launch("pytest", *words, ranks=ranks, timeout=1800)
    assert done.returncode == 0, done.stdout[-6000:] + done.stderr[-3000:]
    assert done.stdout.count(" passed") == ranks
