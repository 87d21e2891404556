"""The README's picture of the review page. It needs Playwright, and chromium on the path."""

import argparse
import io
import shutil
import tempfile
from pathlib import Path

from PIL import Image
from playwright.sync_api import sync_playwright
from skimage import data as photographs

from jpegmend.cli.commands import app
from jpegmend.files import write_atomically
from jpegmend.review.inputs import Keyring
from jpegmend.review.server import in_background


def damaged_photo() -> bytes:
    """Rachel Michetti's (CC0), with a stretch gone from its middle."""
    stream = io.BytesIO()
    Image.fromarray(photographs.coffee()).resize((1200, 800)).save(stream, "JPEG", quality=92)
    intact = stream.getvalue()
    return intact[: len(intact) * 46 // 100] + intact[len(intact) * 49 // 100 :]


def screenshot(address: str, chromium: str) -> bytes:
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium)
        page = browser.new_page(viewport={"width": 1400, "height": 620})
        page.goto(address)
        page.click(".card")
        page.click("#edit")
        page.wait_for_selector("#controls", timeout=0)
        page.click("[data-layout=both]")
        page.wait_for_selector("#stage[aria-busy=false]")
        return page.screenshot(type="jpeg", quality=85)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-o", "--output", type=Path, default=Path("docs/review.jpg"))
    output = parser.parse_args().output
    if (chromium := shutil.which("chromium")) is None:
        parser.exit(1, "chromium is not installed\n")
    with tempfile.TemporaryDirectory() as folder:
        (photo := Path(folder, "IMG_0412.JPG")).write_bytes(damaged_photo())
        app(["restore", str(photo), "-o", f"{folder}/out"], standalone_mode=False)
        with in_background(Path(folder, "out"), Keyring()) as address:
            write_atomically(output, screenshot(address, chromium))


if __name__ == "__main__":
    main()
