"""The Locust file. `LOAD_FOLDER` holds the plan, and takes the outcome."""

import itertools
import json
import os
import time
from pathlib import Path

import gevent
from locust import FastHttpUser, events, task
from locust.exception import StopUser

FOLDER = Path(os.environ["LOAD_FOLDER"])
PLAN = json.loads((FOLDER / "plan.json").read_text())
FORM, EXPECTED = (FOLDER / "form").read_bytes(), (FOLDER / "expected.npy").read_bytes()
POLL_S = 0.5
_users, _tickets = itertools.count(), itertools.count()
outcome = {"accepted": [], "done": 0, "right": 0, "status_ms": [], "answers": {}}


@events.request.add_listener
def count(name, response_time, response, **_):
    code = str(getattr(response, "status_code", 0))
    outcome["answers"][code] = outcome["answers"].get(code, 0) + 1
    if name == "status":
        outcome["status_ms"].append(response_time)


@events.quitting.add_listener
def save(**_):
    (FOLDER / "outcome.json").write_text(json.dumps(outcome))


class Physicist(FastHttpUser):
    """Has a key of their own. Submits, waits by polling or by streaming, downloads, lists."""

    network_timeout = connection_timeout = 600

    def on_start(self):
        self.number = next(_users)
        self.headers = {"Authorization": f"Bearer {PLAN['keys'][self.number]}"}

    def get(self, name, path):
        return self.client.get(path, name=name, headers=self.headers)

    @task
    def one_job(self):
        if next(_tickets) >= PLAN["jobs"]:
            raise StopUser
        try:
            headers = self.headers | {"Content-Type": PLAN["content_type"]}
            job = self.client.post("/v1/jobs", FORM, name="submit", headers=headers).json()
            outcome["accepted"].append(job["id"])
            path = f"/v1/jobs/{job['id']}"
            if self.number % 2:
                self.get("events", f"{path}/events")
            while self.get("status", path).json()["state"] in ("queued", "running"):
                time.sleep(POLL_S)
            result = self.get("download", f"{path}/result").content
            outcome["right"] += result == EXPECTED
            self.get("list", "/v1/jobs?limit=20")
        finally:
            outcome["done"] += 1
            if outcome["done"] == PLAN["jobs"]:
                gevent.spawn(self.environment.runner.quit)
