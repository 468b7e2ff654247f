"""The agent of a host that has a relay. ``Host.start`` runs it on the node.

Standard input holds a line that says how to reach the relay, and then the agent's configuration.
It makes its own SSH connection: a reply then waits for nothing else that the node does, and the
agent outlives a killed run as any other agent does.
"""

from __future__ import annotations

import json
import os
import signal
import sys
from contextlib import closing

from bandsplice_capture.agent.__main__ import main as run_agent
from bandsplice_capture.remote.relay.system import RelaySystem
from bandsplice_capture.remote.shell import HostError
from bandsplice_capture.remote.ssh import SshShell


def main() -> int:
    way = json.loads(sys.stdin.buffer.readline())
    try:
        system = RelaySystem(SshShell.from_login(way["login"]), way["command"], way["root"])
    except HostError as error:
        sys.exit(error.cause)
    system.link.on_signal = lambda: os.kill(os.getpid(), signal.SIGTERM)
    with closing(system):
        return run_agent([], system)


if __name__ == "__main__":
    sys.exit(main())
