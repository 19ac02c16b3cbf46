"""The deployment files: valid, and their own commands and variables make a working service."""

import json
import re
import subprocess
import sys
from ipaddress import ip_address, ip_network
from urllib.parse import urlsplit

import numpy as np
import pytest
import redis
import yaml
from pynetdicom import AE

from deploy.install import PROJECT
from testkit.dicom import ct_series, jaw
from testkit.orthanc import in_namespace, why_unavailable
from testkit.service import wait_for
from tests.deploy.containers import (
    COMPOSE,
    MANIFESTS,
    ROOT,
    Host,
    compose_services,
    from_compose,
    from_kubernetes,
    pods,
    resources,
    tool,
)
from tomoserve import Client, __version__
from tomoserve.service.access.keys import Keys
from tomoserve.service.settings import Settings
from tomoserve_worker.devices.slots import Node, Slot


@pytest.mark.parametrize(
    "read", [from_compose, pytest.param(from_kubernetes, marks=pytest.mark.slow)]
)
def test_the_commands_and_variables_run_a_job_and_receive_an_image(read, tmp_path):
    containers, host = read(), Host(tmp_path)
    key = Keys(tmp_path).create("radiology")[1]
    with host.running(containers) as processes:
        with Client(f"http://127.0.0.1:{host.api_port}", api_key=key) as client:
            scan = client.upload(np.ones((20, 16), np.float32))
            job = client.wait(client.submit({"method": {"name": "fbp"}, "inputs": {"scan": scan}}))
        assert job["result"]["shape"] == [1, 16, 16]
        for name in processes:
            for probe in containers[name].probes:
                wait_for(lambda probe=probe, name=name: host.passes(probe, containers[name].env))

        [image, *_] = ct_series(jaw())
        [title] = json.loads(containers["listener"].env["TOMOSERVE_LISTENER"])["callers"]
        pacs = AE(title)
        pacs.add_requested_context(image.SOPClassUID, image.file_meta.TransferSyntaxUID)
        association = pacs.associate("127.0.0.1", host.dicom_port, ae_title="TOMOSERVE")
        assert association.send_c_store(image).Status == 0
        association.release()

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
    profiles = ["--profile", "gpu", "--profile", "listener", "--profile", "orthanc"]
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
    for name in ("api", "listener", "cpu-worker", "gpu-worker"):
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
    assert watched == {lane.backlog for lane in node.lanes()}


@pytest.mark.parametrize("service", ["worker", "gpu-worker"])
def test_images_run_as_the_user_that_the_pods_name(service):
    recipe = (ROOT / compose_services()[service]["build"]["dockerfile"]).read_text()
    user = pods()["api"]["securityContext"]["runAsUser"]
    assert re.findall(r"^USER (\d+)", recipe, re.MULTILINE) == [str(user)]


def test_images_carry_the_version_and_install_the_tested_packages():
    assert PROJECT["project"]["version"] == __version__
    files = (COMPOSE, *MANIFESTS.iterdir(), *ROOT.glob("deploy/*Dockerfile"))
    tags = {tag for file in files for tag in re.findall(r" tomoserve:(\S+)", file.read_text())}
    assert tags == {f"{__version__}-cpu", f"{__version__}-cuda"}
    for recipe in ROOT.glob("deploy/*Dockerfile"):
        assert "deploy/install.py fixed" in recipe.read_text()
        assert "pip install" not in recipe.read_text()


def test_the_cpu_image_answers_on_the_port_that_it_exposes(tmp_path):
    recipe = (ROOT / "deploy/cpu.Dockerfile").read_text().rpartition("\nFROM ")[2]
    env = dict(re.findall(r"(TOMOSERVE_\w+)=(\S+)", recipe))
    [port] = re.findall(r"^EXPOSE (\d+)", recipe, re.MULTILINE)
    assert env["TOMOSERVE_HOST"] == "0.0.0.0"
    assert env["TOMOSERVE_PORT"] == port
    command, host = json.loads(recipe.rpartition("\nCMD ")[2]), Host(tmp_path)
    Keys(tmp_path).create("ward")
    with host.popen(command, env) as process:
        try:
            wait_for(lambda: host.passes("/healthz", {}))
        finally:
            process.terminate()


def test_the_listener_is_reached_on_its_port_and_sees_orthanc_at_the_address_that_it_admits():
    compose = yaml.safe_load(COMPOSE.read_text())
    listener, orthanc = compose["services"]["listener"], compose["services"]["orthanc"]
    settings = json.loads(listener["environment"]["TOMOSERVE_LISTENER"])
    [shared] = set(listener["networks"]) & set(orthanc["networks"])
    address = orthanc["networks"][shared]["ipv4_address"]
    assert settings["callers"]["ORTHANC"]["addresses"] == [address]
    assert ip_address(address) in ip_network(
        compose["networks"][shared]["ipam"]["config"][0]["subnet"]
    )
    assert set(orthanc["profiles"]) <= set(listener["profiles"])
    assert (settings["host"], f":{settings['port']}") == ("0.0.0.0", listener["ports"][0][-6:])

    settings = json.loads(from_kubernetes()["listener"].env["TOMOSERVE_LISTENER"])
    [port] = pods()["listener"]["containers"][0]["ports"]
    assert (settings["host"], settings["port"]) == ("0.0.0.0", port["containerPort"])
    assert resources("Service")["listener"]["spec"]["ports"][0]["targetPort"] == port["name"]


@pytest.mark.slow
def test_the_orthanc_profile_comes_connected(tmp_path):
    """Runs orthanc_profile.py, with everything that it starts, in a network of its own."""
    if reason := why_unavailable():
        pytest.skip(reason)
    tool("redis-server")
    command = in_namespace(sys.executable, "-m", "tests.deploy.orthanc_profile", tmp_path)
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-8000:]
