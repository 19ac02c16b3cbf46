"""Reads the containers of Compose and Kubernetes, and runs their commands as local processes."""

import os
import re
import shutil
import socket
import subprocess
import sys
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import httpx
import pytest
import yaml

from testkit.service import wait_for

ROOT = Path(__file__).parents[2]
COMPOSE = ROOT / "docker-compose.yml"
MANIFESTS = ROOT / "deploy" / "kubernetes"
PASSWORD = "0123abcd"


@dataclass
class Container:
    command: list
    env: dict
    probes: list
    """Commands, the paths of HTTP probes, and the ports of TCP probes."""


def compose_services():
    return yaml.safe_load(COMPOSE.read_text())["services"]


def resources(kind):
    files = yaml.safe_load((MANIFESTS / "kustomization.yaml").read_text())["resources"]
    found = (item for name in files for item in yaml.safe_load_all((MANIFESTS / name).read_text()))
    return {item["metadata"]["name"]: item for item in found if item["kind"] == kind}


def pods():
    workloads = resources("Deployment") | resources("StatefulSet")
    return {name: item["spec"]["template"]["spec"] for name, item in workloads.items()}


def from_compose():
    return {
        "cpu-worker" if name == "worker" else name: Container(
            service["command"],
            service.get("environment", {}),
            [service["healthcheck"]["test"][1:]] if "healthcheck" in service else [],
        )
        for name, service in compose_services().items()
        if "command" in service
    }


def _target(probe, container):
    if "tcpSocket" in probe:
        ports = {port["name"]: port["containerPort"] for port in container["ports"]}
        return ports[probe["tcpSocket"]["port"]]
    return probe["exec"]["command"] if "exec" in probe else probe["httpGet"]["path"]


def from_kubernetes():
    containers = {}
    for name, pod in pods().items():
        [spec], env = pod["containers"], {}

        def expand(text, env=env):
            return re.sub(r"\$\((\w+)\)", lambda match: env[match[1]], text)

        for source in spec.get("envFrom", ()):
            env |= resources("ConfigMap")[source["configMapRef"]["name"]]["data"]
        for variable in spec["env"]:
            env[variable["name"]] = expand(variable.get("value", PASSWORD))
        probes = [_target(probe, spec) for key, probe in spec.items() if key.endswith("Probe")]
        containers[name] = Container(list(map(expand, spec["command"])), env, probes)
    return containers


def tool(name):
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    return shutil.which(name, path=path) or pytest.skip(f"{name} is not installed")


def free_ports(count):
    with ExitStack() as stack:
        held = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)]
        return [one.getsockname()[1] for one in held]


class Host:
    """Runs containers' commands here. Only addresses and folders are swapped for local ones."""

    def __init__(self, folder):
        self.folder, self.redis_port, self.api_port, self.dicom_port = folder, *free_ports(3)

    def local(self, text):
        swaps = {
            "redis:6379": f"127.0.0.1:{self.redis_port}",
            "6379": self.redis_port,
            "8000": self.api_port,
            "11112": self.dicom_port,
            "orthanc:8042": "127.0.0.1:8042",
            '"listener"': '"127.0.0.1"',
            **dict.fromkeys(["0.0.0.0", "172.29.104.10", "192.0.2.10"], "127.0.0.1"),
            "/data": self.folder,
            "/tmp": self.folder,
        }
        return re.sub("|".join(map(re.escape, swaps)), lambda match: str(swaps[match[0]]), text)

    def popen(self, command, env, **options):
        programs = {"tomoserve": [sys.executable, "-m", "tomoserve"], "python": [sys.executable]}
        words = [*(programs.get(command[0]) or [tool(command[0])]), *map(self.local, command[1:])]
        if command[0] == "redis-server":
            words += ["--bind", "127.0.0.1"]
        outer = {name: value for name, value in os.environ.items() if "TOMOSERVE_" not in name}
        inner = {name: self.local(value) for name, value in env.items()}
        return subprocess.Popen(words, env=outer | inner, stdout=subprocess.DEVNULL, **options)

    @contextmanager
    def running(self, containers):
        """The service without its GPU worker, once it is ready. Gives the processes by name."""
        processes = {}
        with ExitStack() as stack:
            for name in ("redis", "api", "cpu-worker", "listener"):
                processes[name] = self.popen(containers[name].command, containers[name].env)
                stack.callback(processes[name].wait)
                stack.callback(processes[name].kill)
            wait_for(lambda: self.passes("/readyz", {}) and self.passes(11112, {}))
            yield processes

    def passes(self, probe, env):
        if isinstance(probe, int):
            with socket.socket() as caller:
                return caller.connect_ex(("127.0.0.1", int(self.local(str(probe))))) == 0
        if isinstance(probe, list):
            return self.popen(probe, env, stderr=subprocess.DEVNULL).wait() == 0
        with suppress(httpx.TransportError):
            # Kubernetes probes a pod by its address, and sends no key.
            url, headers = f"http://127.0.0.1:{self.api_port}{probe}", {"Host": "192.0.2.7:8000"}
            return httpx.get(url, headers=headers, trust_env=False).is_success
        return False
