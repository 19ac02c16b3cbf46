"""Take the page's two pictures from a real service: `python -m docs.scripts.page_picture`."""

import tempfile
from io import BytesIO
from pathlib import Path

from PIL import Image

from testkit.browser import chromium
from testkit.service import start_service
from tomoserve.samples import SAMPLES

IMAGES = Path(__file__).parents[1] / "images"


def save(screenshot: bytes, name: str) -> None:
    Image.open(BytesIO(screenshot)).convert("RGB").save(IMAGES / name, optimize=True)


def main() -> None:
    with (
        tempfile.TemporaryDirectory() as folder,
        start_service(Path(folder, "data")) as service,
        chromium() as browser,
    ):
        page = browser.new_page(viewport={"width": 1400, "height": 880})
        page.set_default_timeout(120_000)

        def press(name: str) -> None:
            page.get_by_role("button", name=name, exact=True).click()

        page.goto(service.url)
        page.get_by_role("button", name=SAMPLES["fbp"].title).click()
        page.wait_for_selector(".note.place div")
        press("All three")
        press("Ruler")
        page.wait_for_selector("[data-plane=sagittal] .note.place div")
        page.mouse.move(190, 400)
        page.mouse.down()
        page.mouse.move(440, 380)
        page.mouse.up()
        page.wait_for_selector(".profile path")
        save(page.screenshot(), "viewer.png")

        page.get_by_role("link", name="Run again with changes").click()
        page.wait_for_selector(".trial[data-state=current]")
        press("Sweep Centre of rotation")
        page.wait_for_selector(".trial[data-state=current] .chips")
        page.mouse.move(0, 0)
        save(page.screenshot(), "page.png")


if __name__ == "__main__":
    main()
