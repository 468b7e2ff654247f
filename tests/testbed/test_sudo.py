"""Real sudo and passwords, for accounts that exist only in the server's own mount namespace."""

import json
import os
import shutil
import subprocess
import tempfile
import termios
from contextlib import closing
from pathlib import Path

import pytest

from bandsplice_capture.remote.deploy import Installation, deploy
from bandsplice_capture.remote.relay.system import RelaySystem
from bandsplice_capture.remote.shell import HostError
from bandsplice_capture.remote.ssh import SshShell
from relay_support import needs_zig
from sshd_support import Sshd, needs_sshd
from testbed_support import COMMAND

pytestmark = needs_sshd
PASSWORD = "tr0ub4dor &3"
BIND = 'for f in passwd shadow sudoers; do mount --bind "$0/$f" /etc/$f || exit; done; exec "$@"'


@pytest.fixture(scope="module")
def server():
    if not all(map(shutil.which, ("sudo", "unshare", "openssl"))):
        pytest.skip("sudo, unshare or openssl is absent")
    if subprocess.run(["unshare", "--mount", "true"], capture_output=True).returncode:
        pytest.skip("making a mount namespace needs root")
    # pytest's own folders are closed to other users.
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        folder.chmod(0o755)
        digest = subprocess.check_output(["openssl", "passwd", "-6", PASSWORD], text=True).strip()
        users = {"asked": 61001, "free": 61002, "barred": 61003}
        passwd = "root:x:0:0::/:/bin/sh\nsshd:x:61000:65534::/run/sshd:/bin/false\n"
        passwd += "".join(f"{user}:x:{uid}:65534::/:/bin/sh\n" for user, uid in users.items())
        shadow = "".join(f"{user}:{digest}:19000:0:99999:7:::\n" for user in users)
        sudoers = "Defaults !fqdn, !lecture, !syslog, use_pty, passwd_tries=1\n"
        sudoers += f"Defaults timestampdir={folder}/stamps\n"
        sudoers += "asked ALL=(ALL) ALL\nfree ALL=(ALL) NOPASSWD: ALL\n"
        shadow += "root:*:19000:0:99999:7:::\n"
        for file, text in {"passwd": passwd, "shadow": shadow, "sudoers": sudoers}.items():
            (folder / file).write_text(text)
        (folder / "sudoers").chmod(0o440)
        wrapper = ["unshare", "--mount", "sh", "-c", BIND, name]
        with Sshd(folder, settings="PasswordAuthentication yes", wrapper=wrapper) as sshd:
            sshd.home.chmod(0o777)
            yield sshd


def connect(server, user, **options):
    return closing(SshShell("a1", f"{user}@box", server.config, **options))


@pytest.mark.parametrize("user", ["asked", "free"])
def test_the_command_runs_as_root_and_never_sees_the_password(server, user):
    prompts = []
    with connect(server, user, ask=lambda prompt: prompts.append(prompt) or PASSWORD) as shell:
        assert shell.script("ask", "id -un") == f"{user}\n"
        for _ in range(2):
            assert shell.script("ask", "id -u; cat", stdin=b"keys\n", root=True) == "0\nkeys\n"
        log = server.home / f"{user}.log"
        process = shell.spawn(["sh", "-c", "id -u >&2"], root=True, log=str(log))
        assert process.wait(60) == 0
    assert prompts == ["sudo password on a1: "] * (user == "asked")
    assert log.read_text() == "0\n" and log.stat().st_uid != 0


@needs_zig
def test_the_agent_of_a_relay_gets_root_without_asking_again(server):
    wanted = Installation(f"{server.home}/relay", f"{server.home}/relay/start", capture="relay")
    with connect(server, "asked", ask=lambda prompt: PASSWORD) as shell:
        deploy(shell, wanted, print)
        shell.run(["true"], root=True)
        login = json.loads(json.dumps(shell.login()))
    with (
        closing(SshShell.from_login(login)) as shell,
        closing(RelaySystem(shell, [wanted.launcher], root=True)) as system,
    ):
        assert system.is_root() and system.run(["id", "-u"]) == (0, "0\n")


@pytest.mark.parametrize(
    ("user", "password", "fault"),
    [
        ("asked", None, "needs root.*BANDSPLICE_SUDO_PASSWORD"),
        ("asked", "wrong", "sudo refused.*incorrect password"),
        ("barred", PASSWORD, "sudo refused.*not in the sudoers"),
    ],
)
def test_refusals_name_the_cause(server, user, password, fault):
    with connect(server, user, sudo_password=password) as shell:  # noqa: SIM117
        with pytest.raises(HostError, match=fault):
            shell.run(["true"], root=True)


def test_a_login_by_password(server, tmp_path):
    (tmp_path / "config").write_text(server.client_settings(IdentityFile=tmp_path / "none"))
    with closing(SshShell("a1", "asked@box", tmp_path / "config", lambda _: PASSWORD)) as shell:
        assert shell.script("ask", "id -un") == "asked\n"


def test_ctrl_c_at_a_password_prompt_leaves_the_terminal_echoing(server, tmp_path):
    (tmp_path / "config").write_text(server.client_settings(IdentityFile=tmp_path / "none"))
    (tmp_path / "t.toml").write_text(
        'version = 1\ninitiator = "a"\nssh_config = "config"\n'
        'hosts.a = {ssh = "asked@box", nic = "ath9k"}\n'
        'hosts.b = {ssh = "free@box", nic = "ath9k"}\n'
    )
    ours, theirs = os.openpty()
    command = ["setsid", "--ctty", *COMMAND, "deploy", tmp_path / "t.toml"]
    with subprocess.Popen(command, stdin=theirs, stdout=theirs, stderr=theirs) as process:
        assert b"SSH password of" in os.read(ours, 1000)
        assert not termios.tcgetattr(theirs)[3] & termios.ECHO
        os.write(ours, b"\x03")
        assert process.wait(60) == 1
    assert termios.tcgetattr(theirs)[3] & termios.ECHO
    os.close(ours)
    os.close(theirs)
