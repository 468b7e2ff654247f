"""Real OpenSSH servers on loopback. Keys, configuration and home all live in one folder."""

import getpass
import os
import shutil
import socket
import subprocess
import time
from contextlib import suppress
from pathlib import Path

import psutil
import pytest

SSHD = shutil.which("sshd", path=os.environ["PATH"] + ":/usr/sbin:/usr/local/sbin")
needs_sshd = pytest.mark.skipif(not SSHD, reason="sshd is absent; install openssh-server")


def wait_for(condition, what, timeout_s=120):
    deadline_s = time.monotonic() + timeout_s
    while not (value := condition()):
        assert time.monotonic() < deadline_s, f"gave up waiting for {what}"
        time.sleep(0.02)
    return value


def make_key(path, kind="ed25519", passphrase=""):
    bits = ["-b", "2048"] if kind == "rsa" else []
    command = ["ssh-keygen", "-q", "-t", kind, *bits, "-a", "1", "-N", passphrase, "-f", path]
    subprocess.run(command, check=True)
    return path


def public(key):
    return " ".join(Path(f"{key}.pub").read_text().split()[:2])


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


class Sshd:
    """``config`` is a client configuration in which the server goes by ``name``."""

    def __init__(self, folder, name="box", settings="", host_keys=("ed25519",), wrapper=()):
        self.folder, self.name, self.port = folder / name, name, free_port()
        self.home = self.folder / "home"
        self.home.mkdir(parents=True)
        self.host_keys = [make_key(self.folder / f"host_{kind}", kind) for kind in host_keys]
        self.key = make_key(self.folder / "id")
        self.authorized = self.folder / "authorized_keys"
        self.authorized.write_text(public(self.key) + "\n")
        self.key_name = f"[127.0.0.1]:{self.port}"
        self.known_hosts = self.folder / "known_hosts"
        self.known_hosts.write_text(f"{self.key_name} {public(self.host_keys[-1])}\n")
        self.config = self.folder / "ssh_config"
        self.config.write_text(self.client_settings())
        self._wrapper = list(wrapper)
        (self.folder / "sshd_config").write_text(
            f"{settings}\nListenAddress 127.0.0.1:{self.port}\n"
            + "".join(f"HostKey {key}\n" for key in self.host_keys)
            + f"AuthorizedKeysFile {self.authorized}\nPidFile none\nStrictModes no\nUsePAM no\n"
            "PermitUserRC no\nPasswordAuthentication no\nKbdInteractiveAuthentication no\n"
            f"SetEnv HOME={self.home}\n"
        )

    def client_settings(self, **changes):
        settings = {
            "HostName": "127.0.0.1",
            "Port": self.port,
            "User": getpass.getuser(),
            "IdentityFile": self.key,
            "IdentityAgent": "none",
            "UserKnownHostsFile": self.known_hosts,
            "GlobalKnownHostsFile": "none",
            "ConnectTimeout": 60,
            **changes,
        }
        lines = [f"  {key} {value}\n" for key, value in settings.items() if value is not None]
        return f"Host {self.name}\n" + "".join(lines)

    def __enter__(self):
        if os.geteuid() == 0:
            os.makedirs("/run/sshd", exist_ok=True)
        log = self.folder / "sshd.log"
        with log.open("w") as file:
            command = [*self._wrapper, SSHD, "-D", "-e", "-f", self.folder / "sshd_config"]
            self._process = subprocess.Popen(command, stderr=file)
        wait_for(lambda: "listening" in log.read_text() or self._process.poll(), "sshd")
        assert self._process.poll() is None, log.read_text()
        return self

    def __exit__(self, *exception):
        self._process.terminate()
        self.drop_connections()
        self._process.wait()

    def drop_connections(self):
        """Break every session, and leave the commands that they started running."""
        with suppress(psutil.NoSuchProcess):
            for child in psutil.Process(self._process.pid).children(recursive=True):
                with suppress(psutil.NoSuchProcess):
                    if child.name().startswith("sshd"):
                        child.kill()
