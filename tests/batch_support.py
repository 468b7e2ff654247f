"""Tasks for the batch tests, in a module that workers can import."""

import os
import signal
import time


def square(n, log=None):
    if log is not None:
        with open(log, "a") as file:
            file.write(f"{n}\n")
    return {"square": n * n}


def after(path, value):
    """Wait until another task has run."""
    wait_for(path.exists)
    return value


def die(marker=None):
    """Kill this worker: always, or once if there is a marker file to leave."""
    if marker is None or not marker.exists():
        if marker is not None:
            marker.touch()
        os.kill(os.getpid(), signal.SIGKILL)
    return "survived"


def wait_for(condition, deadline_s=120):
    end_s = time.monotonic() + deadline_s
    while not condition():
        assert time.monotonic() < end_s, "timed out"
        time.sleep(0.01)
