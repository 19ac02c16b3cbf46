"""Take docs/images/page.png from a real service: `python -m docs.scripts.page_picture`."""

import tempfile
from io import BytesIO
from pathlib import Path

from PIL import Image

from testkit.browser import chromium
from testkit.service import start_service
from tomoserve.samples import SAMPLES

PICTURE = Path(__file__).parents[1] / "images" / "page.png"


def main() -> None:
    with (
        tempfile.TemporaryDirectory() as folder,
        start_service(Path(folder, "data")) as service,
        chromium() as browser,
    ):
        page = browser.new_page(viewport={"width": 1280, "height": 804})
        page.set_default_timeout(120_000)
        page.goto(service.url)
        page.get_by_role("button", name=SAMPLES["tv"].title).click()
        page.wait_for_selector(".note.place div")
        page.get_by_label("Window level").fill("-100")
        page.get_by_label("Window width").fill("1500")
        page.get_by_label("Zoom in").click()
        page.locator(".pane").hover(position={"x": 440, "y": 240})
        page.wait_for_selector(".note.probe strong")
        shot = Image.open(BytesIO(page.screenshot())).convert("RGB")
    PICTURE.parent.mkdir(exist_ok=True)
    shot.save(PICTURE, optimize=True)


if __name__ == "__main__":
    main()
