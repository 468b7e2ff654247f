"""Deploying through a real SSH server to interpreters that have none of the agent's libraries."""

import os
import shutil
import subprocess
import sys
import tarfile
import zipfile
from contextlib import closing
from importlib import metadata
from pathlib import Path

import numpy
import pytest

from bandsplice.live import record_sweeps
from bandsplice_capture.agent import REQUIREMENTS
from bandsplice_capture.remote.deploy import Installation, deploy, has_relay, is_current
from bandsplice_capture.remote.shell import HostError
from bandsplice_capture.remote.ssh import SshShell
from bandsplice_capture.remote.wheels import Python, find_wheels
from relay_support import needs_zig
from sshd_support import Sshd, needs_sshd
from testbed_support import Lab, assert_no_gap

pytestmark = needs_sshd
CACHE = Path(__file__).resolve().parents[2] / ".cache"


@pytest.fixture
def server(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    with Sshd(tmp_path) as sshd:
        yield sshd


@pytest.fixture
def shell(server):
    with closing(SshShell("a1", server.name, server.config)) as shell:
        yield shell


def installation(server, **options):
    return Installation(f"{server.home}/agent", f"{server.home}/agent/start", **options)


def find_python(version):
    pyenv = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv"), "versions")
    for path in (*pyenv.glob(f"{version}.*/bin/python{version}"), shutil.which(f"python{version}")):
        if path and subprocess.run([path, "-V"], capture_output=True).returncode == 0:
            return str(path)
    pytest.skip(f"Python {version} is absent")


def test_an_agent_on_python_3_8_records(server, tmp_path, monkeypatch):
    python = find_python("3.8")
    # The wheels come from pip's index once, and stay in the checkout's cache.
    monkeypatch.setenv("XDG_CACHE_HOME", str(CACHE))
    with Lab(tmp_path) as lab:
        lab.write({"a1": {"ssh": server.name, "python": python}}, ssh_config=str(server.config))
        said = []
        try:
            record_sweeps(lab.file, lab.trace, 1, say=said.append)
        except Exception as error:
            if "cannot get wheels" not in str(error):
                raise
            pytest.skip(f"no package index is in reach: {error}")
    assert any("for Python 3.8" in line for line in said)
    assert_no_gap(lab.trace)
    code = [path.name for path in server.home.glob(".bandsplice/parts/agent-*/*/*")]
    assert "agent" in code and "remote" not in code


def test_an_interpreter_archive_and_a_wheelhouse_need_no_network(server, shell, tmp_path):
    """The archive holds an environment that has all but msgpack, which comes as a wheel."""
    home, house = tmp_path / "python", tmp_path / "wheels"
    bare_python(home, "numpy", "csiread", "pyzmq")
    with tarfile.open(tmp_path / "python.tar.gz", "w:gz") as archive:
        archive.add(home, "python")
    shutil.rmtree(home)
    house.mkdir()
    wanted = installation(server, python_archive=tmp_path / "python.tar.gz", wheelhouse=house)
    said = []
    with pytest.raises(HostError, match=r"cannot get wheels for its Python 3.*'msgpack>=1.0'$"):
        deploy(shell, wanted, said.append)
    assert not is_current(shell, wanted)

    msgpack = metadata.distribution("msgpack")
    tag = msgpack.read_text("WHEEL").split("Tag: ")[1].split()[0]
    with zipfile.ZipFile(house / f"msgpack-{msgpack.version}-{tag}.whl", "w") as wheel:
        for file in msgpack.files:
            if file.suffix != ".pyc":
                wheel.write(file.locate(), str(file))
    assert "csiread" not in deploy(shell, wanted, said.append)
    assert f"exec {server.home}/agent/parts/python-" in Path(wanted.launcher).read_text()
    assert [line.split()[1].split("-")[0] for line in said] == ["python.tar.gz", "the", "msgpack"]
    assert is_current(shell, wanted) and not is_current(shell, installation(server))
    assert "Usage" in shell.run([wanted.launcher, "--help"]).stderr


def bare_python(folder, *names):
    """An environment with only these of the agent's libraries."""
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", folder], check=True)
    [packages] = folder.glob("lib/*/site-packages")
    for name in names:
        found = metadata.distribution(name)
        for top in {file.parts[0] for file in found.files} - {".."}:
            (packages / top).symlink_to(found.locate_file(top))
    return str(folder / "bin/python")


def toy_wheel(folder, name, version, code="", tag="py3-none-any"):
    with zipfile.ZipFile(folder / f"{name}-{version}-{tag}.whl", "w") as wheel:
        info = f"{name}-{version}.dist-info"
        facts = f"Metadata-Version: 2.1\nName: {name}\nVersion: {version}\n"
        wheel.writestr(f"{info}/METADATA", facts)
        wheel.writestr(f"{info}/WHEEL", "Wheel-Version: 1.0\n")
        wheel.writestr(f"{name}/__init__.py", code)


def test_a_numpy_that_the_processor_cannot_load_gives_way_to_an_older(server, shell, tmp_path):
    python = bare_python(tmp_path / "python", "csiread", "pyzmq", "msgpack")
    toy_wheel(tmp_path, "numpy", "2.4.0", "import os, signal; os.kill(os.getpid(), signal.SIGILL)")
    real = f"import sys; sys.path.insert(0, {str(Path(numpy.__file__).parents[1])!r})\n"
    toy_wheel(tmp_path, "numpy", "2.2.6", real + "del sys.modules['numpy']; import numpy")
    wanted = installation(server, python=python, wheelhouse=tmp_path)
    assert "csiread" not in deploy(shell, wanted, print)
    launcher = Path(wanted.launcher).read_text()
    assert "numpy-2.2.6" in launcher and "numpy-2.4" not in launcher


def test_a_host_without_csiread_and_numpy_records(server, tmp_path):
    python = bare_python(tmp_path / "python", "pyzmq", "msgpack")
    with Lab(tmp_path) as lab:
        lab.write({"a1": {"ssh": server.name, "python": python}}, ssh_config=str(server.config))
        said = lab.invoke("deploy", "--wheelhouse", str(server.home)).stderr
        assert "the agent is installed" in said and "without csiread" in said
        record_sweeps(lab.file, lab.trace, 1, say=print)
    assert_no_gap(lab.trace)


def test_a_host_that_can_run_neither_gets_both_causes(server, shell, monkeypatch):
    monkeypatch.setattr("bandsplice_capture.remote.interpreter.USUAL_NAMES", ["python0"])
    monkeypatch.setitem(sys.modules, "ziglang", None)
    with pytest.raises(
        HostError, match=r"bandsplice\[relay\].*Nor can the agent.*python0 does not"
    ):
        deploy(shell, installation(server), print)
    with pytest.raises(HostError, match=r"^a1: the agent needs Python 3\.8"):
        deploy(shell, installation(server, capture="agent"), print)


@needs_zig
def test_the_relay_can_be_asked_for(server, shell):
    wanted = installation(server, capture="relay")
    assert deploy(shell, wanted, print).startswith("the relay is installed")
    assert has_relay(shell, wanted) and is_current(shell, wanted)
    assert not is_current(shell, installation(server))


def test_a_python_that_is_too_old_is_named(server, shell):
    with pytest.raises(
        HostError, match=r"needs Python 3\.8 or later, but .* is 3\.6.*python_archive"
    ):
        deploy(shell, installation(server, python=find_python("3.6")), print)


def test_a_damaged_archive_leaves_nothing_behind(server, shell, tmp_path):
    (tmp_path / "cut.tar.gz").write_bytes(b"\x1f\x8b\x08 cut off")
    with pytest.raises(HostError, match=r"cannot unpack cut\.tar\.gz"):
        deploy(shell, installation(server, python_archive=tmp_path / "cut.tar.gz"), print)
    assert list((server.home / "agent/parts").iterdir()) == []


def test_an_old_c_library_gets_wheels_that_it_can_load(server, tmp_path):
    for platform in ("manylinux_2_28_x86_64", "manylinux2014_x86_64", "manylinux2014_aarch64"):
        version = "1.1" if "2_28" in platform else "1.0"
        toy_wheel(tmp_path, "msgpack", version, tag=f"cp38-cp38-{platform}")
    packages = {"numpy": "1.24.4", "csiread": "1.4.1", "pyzmq": "25.1", "msgpack": "0.6"}
    python = Python("python3", (3, 8), "x86_64", "glibc 2.19", packages)
    [wheel] = find_wheels("a1", python, python.lacks(REQUIREMENTS), tmp_path)
    assert wheel.name == "msgpack-1.0-cp38-cp38-manylinux2014_x86_64.whl"
