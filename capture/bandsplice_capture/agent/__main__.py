"""Usage: python -m bandsplice_capture.agent [run | check | stop] < CONFIGURATION

The configuration is one line of JSON on standard input, which keeps its keys out of the process
list. Answers are lines of JSON on standard output, and the log goes to standard error.
"""

from __future__ import annotations

import json
import logging
import os
import sys
from contextlib import suppress
from typing import Any

from bandsplice_capture.agent.config import MAX_CONFIG_BYTES, AgentConfig, CardConfig
from bandsplice_capture.errors import BandspliceError, InputError
from bandsplice_capture.radio.system import LOCAL, System

_MOST_SKIPPED_LINES = 8


def main(arguments: list[str], system: System = LOCAL) -> int:
    if arguments not in ([], ["run"], ["check"], ["stop"]):
        print(__doc__, file=sys.stderr)
        return 0 if arguments in (["-h"], ["--help"]) else 2
    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(levelname)s %(message)s")
    # The log's reader may be an SSH channel that has gone.
    logging.raiseExceptions = False
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    try:
        return _carry_out(arguments[0] if arguments else "run", _read_configuration(), system)
    except PermissionError as error:
        _say("error", message=f"the agent needs root to use a card ({error})")
    except ImportError as error:
        _say("error", message=f"the agent's libraries are incomplete ({error}); deploy again")
    except (BandspliceError, OSError) as error:
        # Once the agent is ready, nobody reads its answers.
        logging.error("%s", error)
        _say("error", message=str(error))
    return 1


def _carry_out(command: str, text: str, system: System) -> int:
    # Checking and stopping must work on a host whose libraries are broken.
    if command == "check":
        from bandsplice_capture.agent.selfcheck import check_host

        _say("check", **check_host(CardConfig.from_json(text), system))
        return 0
    if command == "stop":
        from bandsplice_capture.agent.lease import Lease

        _say("stopped", pid=Lease(CardConfig.from_json(text), system).evict())
        return 0
    config = AgentConfig.from_json(text)
    from bandsplice_capture.agent.service import serve

    return serve(config, _say, system)


def _read_configuration() -> str:
    """Earlier lines are skipped unseen: one may be a password that sudo did not ask for."""
    for _ in range(_MOST_SKIPPED_LINES):
        line = sys.stdin.buffer.readline(MAX_CONFIG_BYTES + 1).decode("utf-8-sig", "replace")
        if line.lstrip().startswith("{"):
            return line
    raise InputError("standard input holds no configuration, which is one line of JSON")


def _say(kind: str, **fields: Any) -> None:
    line = (json.dumps({"type": kind, **fields}) + "\n").encode()
    with suppress(OSError):
        while line:
            line = line[os.write(1, line) :]


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
