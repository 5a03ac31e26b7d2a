import pytest
from mpi4py import MPI

from spacetime.runtime import memory


@pytest.mark.parametrize(
    ("line", "file"),
    [
        ("0::/slurm/job_7/task", "slurm/job_7/memory.max"),
        ("4:cpu,memory:/job", "memory/job/memory.limit_in_bytes"),
    ],
)
def test_the_jobs_own_limit_counts(tmp_path, monkeypatch, line, file):
    (tmp_path / file).parent.mkdir(parents=True)
    (tmp_path / file).write_text("123456789\n")
    (tmp_path / "memory.max").write_text("max\n")
    (tmp_path / "own").write_text(f"{line}\n")
    monkeypatch.setattr(memory, "CGROUPS", tmp_path)
    monkeypatch.setattr(memory, "OWN_CGROUPS", tmp_path / "own")
    assert memory.available_bytes(MPI.COMM_SELF) == 123456789
