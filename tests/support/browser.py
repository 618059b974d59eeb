"""A real browser on the control room."""

from contextlib import asynccontextmanager

from playwright.async_api import async_playwright, expect

from tests.support.needs import program

expect.set_options(timeout=30_000)


@asynccontextmanager
async def browser_page(url, **options):
    """It fails the test if the page throws, breaks its own content policy, or asks another host for anything."""
    faults = []
    async with async_playwright() as playwright:
        browser = await playwright.chromium.launch(executable_path=program("chromium"))
        page = await browser.new_page(**options)
        page.on("pageerror", faults.append)
        page.on("console", lambda message: "Content Security Policy" in message.text and faults.append(message.text))
        page.on("request", lambda request: request.url.startswith(url) or faults.append(request.url))
        page.on("dialog", lambda dialog: dialog.accept())
        yield page
        await browser.close()
    assert faults == []


def figure(page, label):
    return page.locator(".figure").filter(has=page.get_by_text(label, exact=True)).locator("strong")
