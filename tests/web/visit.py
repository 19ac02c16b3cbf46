"""One browser tab on the page, and what a user does in it."""

import re
from functools import cached_property
from io import BytesIO

import numpy as np

from tomoserve import Client

PATIENCE_MS = 90_000


class Visit:
    """`allowed` matches the failed requests that a test provokes, which Chromium logs itself."""

    def __init__(self, browser, url, viewport=(1280, 800)):
        from playwright.sync_api import expect

        expect.set_options(timeout=PATIENCE_MS)
        self.url, self.expect, self.allowed = url, expect, None
        self.console, self.requests = [], []
        context = browser.new_context(
            viewport={"width": viewport[0], "height": viewport[1]},
            permissions=["clipboard-read", "clipboard-write"],
        )
        context.set_default_timeout(PATIENCE_MS)
        context.on("request", lambda request: self.requests.append(request.url))
        context.add_init_script(_COUNT_CLICKS)
        self.page = context.new_page()
        self.page.on("pageerror", lambda error: self.console.append(error.stack))
        self.page.on(
            "console", lambda said: said.type == "error" and self.console.append(said.text)
        )

    def faults(self):
        """Console errors, which include breaches of the policy, and requests to elsewhere."""
        provoked = re.compile(
            f"Failed to load resource.*({self.allowed})" if self.allowed else "$^"
        )
        strays = [url for url in self.requests if not url.startswith(f"{self.url}/")]
        return [text for text in self.console if not provoked.match(text)] + strays

    @cached_property
    def client(self):
        return Client(self.url)

    def go(self, address=""):
        self.page.goto(f"{self.url}/{address}")
        return self.page

    def press(self, name):
        self.page.get_by_role("button", name=name, exact=True).click()

    def upload(self, path):
        self.go()
        with self.page.expect_file_chooser() as chooser:
            self.press("Choose a folder" if path.is_dir() else "Choose files")
        chooser.value.set_files(path)

    def drop(self, *paths):
        """Drag files or folders from the desktop onto the drop zone."""
        box = self.go().locator(".dropzone").bounding_box()
        place = {"x": box["x"] + 20, "y": box["y"] + 20}
        data = {"items": [], "files": list(map(str, paths)), "dragOperationsMask": 1}
        session = self.page.context.new_cdp_session(self.page)
        for step in ("dragEnter", "dragOver", "drop"):
            session.send("Input.dispatchDragEvent", {"type": step, "data": data, **place})

    @property
    def clicks(self):
        """Since the page was loaded."""
        return self.page.evaluate("clicks")

    def drag(self, element, start, end):
        """Between two points, given as shares of the largest centred square in `element`."""
        element.scroll_into_view_if_needed()
        box = element.bounding_box()
        side = min(box["width"], box["height"])
        middle = np.array([box["x"] + box["width"] / 2, box["y"] + box["height"] / 2])
        for point, act in ((start, self.page.mouse.down), (end, self.page.mouse.up)):
            self.page.mouse.move(*(middle + side * (np.array(point) - 0.5)).tolist())
            act()

    def trial(self):
        """The trial slice, once it is that of the form's settings."""
        trial = self.page.locator(".trial")
        self.expect(trial).to_have_attribute("data-state", re.compile("current|failed"))
        assert trial.get_attribute("data-state") == "current", trial.inner_text()
        return trial

    def download(self, button):
        with self.page.expect_download() as download:
            self.press(button)
        return download.value

    def choose(self, method):
        self.page.locator(f"input[name=method][value={method}]").check()

    def field(self, name):
        return self.page.locator(f'[data-field="{name}"]').locator("input, select").first

    def start(self):
        """Submit the form, and give the job's id."""
        self.press("Start job")
        self.page.wait_for_url(re.compile("#/jobs/"))
        return self.page.url.rsplit("/", 1)[1]

    def await_state(self, state):
        badge = self.page.locator(".heading .badge")
        self.expect(badge).to_have_text(re.compile(f"{state}|Failed"))
        assert badge.text_content() == state, self.page.locator(".stage").inner_text()

    def run(self, job, **inputs):
        """The id of a job that has succeeded, submitted past the page."""
        ids = {role: self.client.upload(source) for role, source in inputs.items()}
        return self.client.wait(self.client.submit({**job, "inputs": ids}))["id"]

    def result(self, job_id):
        """The values of a job, once it has succeeded."""
        self.client.wait(job_id)
        return np.load(BytesIO(self.page.request.get(f"{self.url}/v1/jobs/{job_id}/result").body()))

    def look_at(self, job_id):
        self.go(f"#/jobs/{job_id}").wait_for_selector(".note.place div")
        return self.page.locator(".pane")

    def greys(self, pane=0):
        """What a pane's canvas shows, as grey levels `[row, column]`."""
        width, values = self.page.locator(".pane canvas").nth(pane).evaluate(_READ_CANVAS)
        return np.frombuffer(values.encode("latin-1"), np.uint8).reshape(-1, width)


_COUNT_CLICKS = "window.clicks = 0; addEventListener('pointerdown', () => clicks++, true);"
_READ_CANVAS = """async (canvas) => {
  await new Promise((drawn) => requestAnimationFrame(() => requestAnimationFrame(drawn)));
  const copy = new OffscreenCanvas(canvas.width, canvas.height).getContext("2d");
  copy.drawImage(canvas, 0, 0);
  const { data } = copy.getImageData(0, 0, canvas.width, canvas.height);
  let text = "";
  for (let at = 0; at < data.length; at += 4) text += String.fromCharCode(data[at]);
  return [canvas.width, text];
}"""
