"""docs/extending.md, followed in a copy of the controller's source."""

import asyncio
import os
import re
import shutil
import subprocess
from pathlib import Path

from playwright.async_api import expect

from tests.support import command
from tests.support.browser import browser_page

ROOT = Path(__file__).parents[2]
PAGE = (ROOT / "docs/extending.md").read_text()


async def test_a_new_kind_of_program_is_one_file_and_one_line(tmp_path):
    shutil.copytree(ROOT / "controller", tmp_path / "controller")
    steps = re.findall(r"`(controller/\S+\.py)`:\n\n```python\n(.*?)```", PAGE, re.DOTALL)
    (new_file, source), (old_file, line) = steps[:2]
    assert line.count("\n") == 1
    (tmp_path / new_file).write_text(source)
    with (tmp_path / old_file).open("a") as file:
        file.write(line)

    environment = os.environ | {"PYTHONPATH": str(tmp_path / "controller")}
    flags = "--units", 4, "--port", 0, "--cycle", 0.5
    with command.running("demo", *flags, env=environment, stdout=subprocess.PIPE, stderr=subprocess.STDOUT) as demo:
        link = await asyncio.to_thread(lambda: next(m[0] for text in demo.stdout if (m := re.search(r"http\S+", text))))
        url = link.partition("#")[0]
        async with browser_page(url) as page:
            await page.goto(link)
            await page.get_by_role("link", name="Programs").click()
            await page.get_by_role("button", name="Stop Regulation").click()
            await page.locator("main").get_by_label("Name").fill("Before the storm")
            await page.get_by_label("Service").select_option(label="Fill the fleet")
            await page.get_by_label("Charge (kW)").fill("1.5")
            await expect(page.get_by_label("Goal (% SOC)")).to_have_value("90")
            await page.get_by_label("Goal (% SOC)").fill("99")
            await page.get_by_role("button", name="Add program").click()
            await expect(page.get_by_role("row", name="Before the storm")).to_contain_text("Fill to 99% at 1.5")
            await page.get_by_role("link", name="Overview").click()
            await expect(page.locator(".figure", has_text="Target").first).to_contain_text("+1.5")
            openapi = await (await page.request.get(f"{url}openapi.json")).json()
    assert openapi["components"]["schemas"]["FillService"]["required"] == ["kind", "charge_w"]
