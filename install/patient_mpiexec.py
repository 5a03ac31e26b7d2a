"""Runs mpiexec so that Ctrl-C and SIGTERM leave the ranks time to keep their iterate.

On those signals Open MPI kills the ranks within two seconds, but it passes on SIGUSR1 and waits.
The first therefore becomes SIGUSR1, and only a further one reaches mpiexec.
"""

import ctypes
import os
import signal
import subprocess
import sys
import time

SET_PARENT_DEATH_SIGNAL = 1  # PR_SET_PDEATHSIG
# `timeout` and its like signal a process and then its group, which is one request.
SAME_REQUEST_SECONDS = 1


def die_with_parent() -> None:
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(SET_PARENT_DEATH_SIGNAL, signal.SIGKILL)


def main(command: list[str]) -> int:
    # In a process group of its own, the terminal's Ctrl-C does not reach it.
    mpiexec = subprocess.Popen(command, process_group=0, preexec_fn=die_with_parent)
    requests: list[float] = []

    def stop(number: int, frame: object) -> None:
        requests.append(time.monotonic())
        if len(requests) == 1:
            mpiexec.send_signal(signal.SIGUSR1)
        elif requests[-1] - requests[0] > SAME_REQUEST_SECONDS:
            mpiexec.terminate()

    def pass_on(number: int, frame: object) -> None:
        mpiexec.send_signal(number)
        if number == signal.SIGTSTP:
            os.kill(os.getpid(), signal.SIGSTOP)

    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, stop)
    for number in (signal.SIGUSR1, signal.SIGTSTP, signal.SIGCONT):
        signal.signal(number, pass_on)
    status = mpiexec.wait()
    return status if status >= 0 else 128 - status


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
