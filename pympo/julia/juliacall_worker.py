"""The juliacall transport: a Python process that embeds Julia and answers pympo's requests.

An embedded Julia can crash beside torch, ends its process when it fails to start, and cannot be
interrupted. So it gets a process of its own, which never imports torch.
"""

import os
import sys
from typing import Any

import numpy as np

from pympo.julia import wire


def serve(functions: str) -> None:
    # Keep the pipes from Julia, which would print into them and make them non-blocking.
    requests, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)

    # Threads meet the garbage collector through SIGSEGV, which is fatal unless Julia handles it.
    # That costs Ctrl-C, which this process can spare. Left alone, juliacall would follow
    # JULIA_NUM_THREADS, although it calls its support for threads experimental.
    os.environ["PYTHON_JULIACALL_HANDLE_SIGNALS"] = "yes"
    os.environ.setdefault("PYTHON_JULIACALL_THREADS", "1")
    from juliacall import Main, convert

    Main.include(functions)
    bridge = Main.seval("Bridge")

    def to_julia(value: Any) -> Any:
        if not isinstance(value, np.ndarray):
            return value
        element = Main.Int64 if value.dtype == np.int64 else Main.Float64
        return convert(Main.Array[element, value.ndim], value)

    def to_python(value: Any) -> Any:
        if isinstance(value, str | int | float):
            return value
        return [to_python(item) for item in value] if bridge.is_list(value) else np.array(value)

    while True:
        try:
            request = wire.receive(requests)
        except EOFError:
            return
        replies.write(wire.encode(to_python(bridge.respond(*map(to_julia, request)))))
        replies.flush()


if __name__ == "__main__":
    serve(sys.argv[1])
