"""Ends the Julia worker once the Python that started it is gone, however that ended.

A worker that is busy in a long call would not notice its pipe closing, and juliacall holds the GIL
meanwhile, so no thread of the worker could. This script runs as a process of its own and waits on
a pipe from the parent, which the system closes when the parent dies. It imports nothing of pympo.
"""

import os
import signal
import subprocess
import sys
from contextlib import suppress


def kill_tree(pid: int) -> None:
    """End a worker with its children: `julia` may be a launcher, and juliapkg starts others."""
    with suppress(OSError):
        if sys.platform == "win32":
            subprocess.run(["taskkill", "/F", "/T", "/PID", str(pid)], capture_output=True)
        else:
            os.killpg(pid, signal.SIGKILL)


if __name__ == "__main__":
    sys.stdin.buffer.read()
    kill_tree(int(sys.argv[1]))
