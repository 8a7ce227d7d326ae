"""Test hosts: namespaces on a switch of their own, with no route to anywhere else.

Each host has its own processes, name, /run and /dev/shm. It dies with all that runs on it when it is killed, or when
the tests are.
"""

import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import pytest

SUBNET = "10.77.0"
UNSHARE = ["unshare", "--net", "--mount", "--uts", "--ipc", "--pid", "--fork", "--mount-proc", "--kill-child"]
BOOT = """
hostname "$1"
ip link set lo up
mount -t tmpfs tmpfs /run
mount -t tmpfs tmpfs /dev/shm
mount --bind "$2/hosts" /etc/hosts
[ ! -e /etc/resolv.conf ] || mount --bind /dev/null /etc/resolv.conf
mkdir /run/home
echo up
cat
"""


def needs(*tools):
    """Skips a test where hosts cannot be made, or one of these tools is missing."""
    missing = [tool for tool in ("ip", "unshare", "nsenter", *tools) if not shutil.which(tool)]
    if missing:
        return pytest.mark.skip(reason=f"needs {', '.join(missing)}")
    allowed = os.geteuid() == 0 and subprocess.run([*UNSHARE, "true"], capture_output=True).returncode == 0
    return pytest.mark.skipif(not allowed, reason="needs root, with the right to make namespaces")


def wait_for(condition, what, seconds=120):
    end = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < end, f"waited {seconds} s for {what}"
        time.sleep(0.5)
    return value


def child(process):
    """The id of the command that `unshare` or `nsenter` forked. They pass on no signals."""
    return int(Path(f"/proc/{process.pid}/task/{process.pid}/children").read_text())


class Host:
    def __init__(self, name, network):
        self.name, self.network, self.started = name, network, []
        command = [*UNSHARE, "sh", "-ec", BOOT, "sh", name, network.folder]
        self.keeper = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        assert self.keeper.stdout.readline() == b"up\n"
        self.pid = child(self.keeper)

    def path(self, path):
        """One of the host's own files, as the tests reach it."""
        return Path(f"/proc/{self.pid}/root{path}")

    def command(self, words, cwd, env):
        enter = ["nsenter", f"--target={self.pid}", "--net", "--mount", "--uts", "--ipc", "--pid"]
        settings = [f"{name}={value}" for name, value in (self.network.environment | env).items()]
        return [*enter, "env", "-i", "-C", cwd or self.network.folder, *settings, *map(str, words)]

    def run(self, *words, check=True, cwd=None, **env):
        done = subprocess.run(self.command(words, cwd, env), capture_output=True, text=True, timeout=120)
        assert not (check and done.returncode), done.stderr
        return done

    def start(self, *words, cwd=None, **env):
        with open(self.network.folder / f"{self.name}.log", "a") as log:
            command = self.command(words, cwd, env)
            self.started.append(subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=log, stderr=log))
        return self.started[-1]

    def processes(self):
        """The command lines of what is running here."""
        lines = []
        for path in self.path("/proc").glob("[0-9]*/cmdline"):
            try:
                lines.append(path.read_text(errors="replace").replace("\0", " "))
            except OSError:
                continue
        return lines

    def kill(self):
        self.keeper.kill()
        self.keeper.communicate()
        for process in self.started:
            process.wait(60)


class Network:
    """Hosts that share `folder`, where each also keeps its log."""

    def __init__(self, folder):
        self.folder, self.hosts = folder, []
        self.environment = {
            "PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}",
            "HOME": "/run/home",
            "TMPDIR": "/run",
            "RAY_TMPDIR": "/run",
        } | {name: value for name, value in os.environ.items() if name.startswith("OPENBLAS_")}  # They set the bits.
        (folder / "hosts").write_text("127.0.0.1 localhost\n")
        self.switch = Host("switch", self)
        self.switch.run("sh", "-ec", "ip link add bridge0 type bridge; ip link set bridge0 up")

    def add(self, name):
        host = Host(name, self)
        self.hosts.append(host)
        host.ip = f"{SUBNET}.{len(self.hosts)}"
        with open(self.folder / "hosts", "a") as file:
            file.write(f"{host.ip} {name}\n")
        ends = [f"to-{name}", "netns", self.switch.pid, "type", "veth", "peer", "eth0", "netns", host.pid]
        subprocess.run(["ip", "link", "add", *map(str, ends)], check=True)
        host.run("sh", "-ec", f"ip address add {host.ip}/24 dev eth0; ip link set eth0 up")
        self.plug(host)
        assert not host.run("ip", "route", "show", "default").stdout
        return host

    def plug(self, host):
        self.switch.run("ip", "link", "set", f"to-{host.name}", "master", "bridge0", "up")

    def unplug(self, host):
        """Its packets vanish, and neither side is told."""
        self.switch.run("ip", "link", "set", f"to-{host.name}", "nomaster")

    def close(self):
        for host in (*self.hosts, self.switch):
            if host.keeper.returncode is None:
                host.kill()
        for log in sorted([*self.folder.glob("*.log"), *self.folder.glob("*.out")]):  # Shown if the test failed.
            print(f"--- {log.name}\n{log.read_text(errors='replace')[-5000:]}")
