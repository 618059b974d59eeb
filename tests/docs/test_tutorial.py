"""The tutorial, followed as a reader would: its commands in one shell, and its clicks in a real browser."""

import asyncio
import os
import re
import signal
import sqlite3
import subprocess
import sys
from contextlib import closing, suppress
from pathlib import Path

import pytest
from playwright.async_api import async_playwright, expect

from tests.support.needs import program
from tests.support.waiting import until

TUTORIAL = (Path(__file__).parents[2] / "docs" / "tutorial.md").read_text(encoding="utf-8")
NUMBER = r"-?\d[\d.]*(?:e-\d+)?"

expect.set_options(timeout=30_000)


def blocks(language):
    return re.findall(rf"^```{language}\n(.*?)^```", TUTORIAL, re.MULTILINE | re.DOTALL)


def shown(words):
    """The one output in the tutorial that has these words."""
    [block] = [block for block in blocks("text") if words in block]
    return block


def same_words(text):
    """A pattern for the text, with any white space."""
    return re.compile(r"\s*".join(map(re.escape, text.split())))


def any_numbers(text):
    """A pattern for the text, with any white space and any numbers."""
    parts = (same_words(part).pattern for part in re.split(NUMBER, text))
    return re.compile(rf"\s*{NUMBER}\s*".join(parts))


def values(output):
    return dict(re.findall(r"^(\w[\w ]*?)  +(\S+)$", output, re.MULTILINE))


@pytest.fixture
def shell(tmp_path):
    """Runs every command but the installation, and writes to the files `out` and `err`."""
    installation, *commands = blocks("sh")
    assert "pip install ." in installation
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    with (
        (tmp_path / "out").open("w") as out,
        (tmp_path / "err").open("w") as err,
        subprocess.Popen(
            ["bash", "-e", "-c", "".join(commands)],
            env=os.environ | {"HOME": str(tmp_path), "PATH": path},
            cwd=tmp_path,
            stdout=out,
            stderr=err,
            start_new_session=True,
        ) as process,
    ):
        yield process
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)


@pytest.fixture
async def page():
    async with async_playwright() as playwright:
        browser = await playwright.chromium.launch(executable_path=program("chromium"))
        page = await browser.new_page()
        page.on("dialog", lambda dialog: dialog.accept())
        yield page
        await browser.close()


async def click(page, role, name):
    assert f"**{name}**" in TUTORIAL
    await page.get_by_role(role, name=name, exact=True).first.click()


async def sees(page, pattern):
    await expect(page.locator("main")).to_contain_text(pattern)


async def look_at_the_fleet(page):
    rows = re.findall(r"^\| ([\w ]+) \| (\d+ units) \|", TUTORIAL, re.MULTILINE)
    assert len(rows) == 3
    for state, count in rows:
        await sees(page, same_words(f"{state} {count}"))
    await click(page, "link", "Grid")
    await sees(page, "transformer-3")


async def start_a_program(page):
    await click(page, "link", "Programs")
    await page.get_by_role("button", name="Stop Regulation, synthetic signal").click()
    await sees(page, "Stopped")
    await page.locator("main").get_by_label("Name").fill("Evening peak")
    await page.get_by_label("Power").fill("-500")
    await click(page, "button", "Add program")
    await sees(page, any_numbers(shown("Not added")))
    await page.get_by_label("Power").fill("-50")
    await click(page, "button", "Add program")
    await sees(page, same_words(shown("Running")))
    await click(page, "link", "Fleet")
    await click(page, "link", "home-1")
    await sees(page, any_numbers(shown("levelled by SOC")))


async def cut_the_power(page):
    await click(page, "link", "Overview")
    await page.get_by_role("button", name="Cut power: street-1").click()
    await sees(page, same_words(shown("without grid power")))
    await sees(page, re.compile("Delivered\N{MINUS SIGN}" + r"(49|50)\.\d\skW"))
    await click(page, "link", "Fleet")
    await click(page, "link", "home-1")
    await sees(page, same_words(shown("offers nothing")))
    await click(page, "link", "Overview")
    await page.get_by_role("row", name="Power cut").get_by_role("button", name="Acknowledge").click()
    await sees(page, "acknowledged by demo")
    await page.get_by_role("button", name="Cut power: street-1").click()


def stored_discharge_wh(database, unit):
    with closing(sqlite3.connect(database)) as connection:
        query = "SELECT total(leased_discharged_wh) FROM intervals WHERE unit = ?"
        return connection.execute(query, [unit]).fetchone()[0]


async def test_a_reader_runs_the_demo_starts_a_program_cuts_the_power_and_settles(shell, page, tmp_path):
    out, err = tmp_path / "out", tmp_path / "err"
    link = await until(lambda: re.search(r"The control room: (\S+)\n", err.read_text()), timeout_s=60)
    assert any_numbers(shown("#key=").removesuffix("...\n")).match(link[0])
    await page.goto(link[1])
    await look_at_the_fleet(page)
    await start_a_program(page)
    await cut_the_power(page)

    database = tmp_path / "wattflock-tutorial" / "demo-data" / "wattflock.db"
    await until(lambda: stored_discharge_wh(database, "street-1/home-5") > 0, every_s=0.2)
    os.killpg(shell.pid, signal.SIGINT)  # Ctrl-C. The demo ends in good order, so the shell goes on
    assert await asyncio.to_thread(shell.wait, 60) == 0, err.read_text()

    printed = out.read_text()
    expected = shown("messages dropped") + shown("to owners") + shown("energy_value")
    assert any_numbers(expected).fullmatch(printed.strip()), printed
    for name in ("assigned w", "units online", "limit violations", "revision", "corrections"):
        assert values(printed)[name] == values(expected)[name]
    energy_value, grid_change_kwh = map(float, printed.split(",")[-2:])
    assert grid_change_kwh != 0
    assert energy_value == pytest.approx(-0.20 * grid_change_kwh, abs=2e-6)
