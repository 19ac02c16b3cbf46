"""The deployment files: valid, and their own commands and variables make a working service."""

import os
import re
import shutil
import socket
import subprocess
import sys
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import urlsplit

import httpx
import numpy as np
import pytest
import redis
import yaml

from testkit.service import wait_for
from tomoserve import Client
from tomoserve.service.access.keys import Keys
from tomoserve.service.settings import Settings
from tomoserve_worker.devices.slots import Node, Slot

ROOT = Path(__file__).parents[2]
COMPOSE = ROOT / "docker-compose.yml"
MANIFESTS = ROOT / "deploy" / "kubernetes"
PASSWORD = "0123abcd"


@dataclass
class Container:
    command: list
    env: dict
    probes: list
    """Commands, and the paths of HTTP probes."""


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
        probes = [
            probe["exec"]["command"] if "exec" in probe else probe["httpGet"]["path"]
            for key, probe in spec.items()
            if key.endswith("Probe")
        ]
        containers[name] = Container(list(map(expand, spec["command"])), env, probes)
    return containers


def tool(name):
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    return shutil.which(name, path=path) or pytest.skip(f"{name} is not installed")


def two_free_ports():
    with socket.create_server(("127.0.0.1", 0)) as a, socket.create_server(("127.0.0.1", 0)) as b:
        return a.getsockname()[1], b.getsockname()[1]


class Host:
    """Runs containers' commands here. Only addresses and folders are swapped for local ones."""

    def __init__(self, folder):
        self.folder, self.redis_port, self.api_port = folder, *two_free_ports()

    def local(self, text):
        swaps = {
            "redis:6379": f"127.0.0.1:{self.redis_port}",
            "6379": self.redis_port,
            "8000": self.api_port,
            "0.0.0.0": "127.0.0.1",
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

    def passes(self, probe, env):
        if isinstance(probe, list):
            return self.popen(probe, env, stderr=subprocess.DEVNULL).wait() == 0
        with suppress(httpx.TransportError):
            # Kubernetes probes a pod by its address, and sends no key.
            url, headers = f"http://127.0.0.1:{self.api_port}{probe}", {"Host": "192.0.2.7:8000"}
            return httpx.get(url, headers=headers, trust_env=False).is_success
        return False


@pytest.mark.parametrize("read", [from_compose, from_kubernetes])
def test_the_commands_and_variables_run_a_job(read, tmp_path):
    containers, host, processes = read(), Host(tmp_path), {}
    key = Keys(tmp_path).create("ward")[1]
    with ExitStack() as stack:
        for name in ("redis", "api", "cpu-worker"):
            processes[name] = host.popen(containers[name].command, containers[name].env)
            stack.callback(processes[name].wait)
            stack.callback(processes[name].kill)
        wait_for(lambda: host.passes("/readyz", {}))
        with Client(f"http://127.0.0.1:{host.api_port}", api_key=key) as client:
            scan = client.upload(np.ones((20, 16), np.float32))
            job = client.wait(client.submit({"method": {"name": "fbp"}, "inputs": {"scan": scan}}))
        assert job["result"]["shape"] == [1, 16, 16]
        for name in processes:
            for probe in containers[name].probes:
                wait_for(lambda probe=probe, name=name: host.passes(probe, containers[name].env))

        url = host.local(containers["api"].env["TOMOSERVE_REDIS_URL"])
        with redis.from_url(url) as broker:
            assert broker.config_get("appendfsync") == {"appendfsync": "always"}
        processes["cpu-worker"].terminate()
        assert processes["cpu-worker"].wait(60) == 0


@pytest.mark.parametrize("read", [from_compose, from_kubernetes])
def test_every_variable_is_a_setting_and_a_gpu_worker_differs_only_in_its_device(read):
    containers = read()
    names = {name for one in containers.values() for name in one.env if "TOMOSERVE_" in name}
    assert names <= {f"TOMOSERVE_{name.upper()}" for name in Settings.model_fields}
    cpu, gpu = containers["cpu-worker"], containers["gpu-worker"]
    assert (gpu.command, gpu.env) == (cpu.command, cpu.env | {"TOMOSERVE_DEVICE": "cuda"})
    assert urlsplit(cpu.env["TOMOSERVE_REDIS_URL"]).hostname == "redis"


def test_the_compose_file_meets_its_schema():
    schema = ["--builtin-schema", "vendor.compose-spec"]
    subprocess.run([tool("check-jsonschema"), *schema, COMPOSE], check=True)


def test_compose_accepts_every_profile():
    profiles = ["--profile", "gpu", "--profile", "orthanc"]
    subprocess.run([tool("docker-compose"), "-f", COMPOSE, *profiles, "config", "-q"], check=True)


def test_the_manifests_meet_their_schemas():
    # KEDA's and Kustomize's own kinds are not in Kubernetes' schemas.
    files = set(MANIFESTS.iterdir()) - {
        MANIFESTS / "scaling.yaml",
        MANIFESTS / "kustomization.yaml",
    }
    subprocess.run([tool("kubernetes-validate"), "--strict", *files], check=True)


def test_pods_are_not_root_share_one_volume_and_have_time_to_drain():
    drain_s = float(resources("ConfigMap")["tomoserve"]["data"]["TOMOSERVE_DRAIN_S"])
    assert all(pod["securityContext"]["runAsNonRoot"] for pod in pods().values())
    for name in ("api", "cpu-worker", "gpu-worker"):
        claim = pods()[name]["volumes"][0]["persistentVolumeClaim"]["claimName"]
        assert resources("PersistentVolumeClaim")[claim]["spec"]["accessModes"] == ["ReadWriteMany"]
        assert pods()[name]["terminationGracePeriodSeconds"] > drain_s
    assert pods()["gpu-worker"]["containers"][0]["resources"]["limits"]["nvidia.com/gpu"] == 1


def test_scaling_watches_the_queues_that_gpu_workers_serve():
    node = Node(
        name="", slots=[Slot(device="cuda:0")], threads=1, memory_bytes=1, modules=["torch"]
    )
    scalers = resources("ScaledObject")
    assert {one["spec"]["scaleTargetRef"]["name"] for one in scalers.values()} <= set(pods())
    watched = {
        t["metadata"]["listName"] for one in scalers.values() for t in one["spec"]["triggers"]
    }
    assert watched == {lane.queue for lane in node.lanes()}


@pytest.mark.parametrize("service", ["worker", "gpu-worker"])
def test_images_run_as_the_user_that_the_pods_name(service):
    recipe = (ROOT / compose_services()[service]["build"]["dockerfile"]).read_text()
    user = pods()["api"]["securityContext"]["runAsUser"]
    assert re.findall(r"^USER (\d+)", recipe, re.MULTILINE) == [str(user)]
