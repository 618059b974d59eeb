"""Who gets into the household's page, over real sockets."""

import asyncio
import json
import re
from pathlib import Path

import httpx
import pytest

import wattflock_agent.page
from tests.support.homes_page import CODE, home_with_page
from tests.support.waiting import eventually, until
from wattflock_agent.household import local_socket
from wattflock_agent.page.pairing import Pairing
from wattflock_agent.storage.state_file import StateFile
from wattflock_protocols.broker import Broker

PAGE = Path(wattflock_agent.page.__file__).parent
NO_FLEET = Broker("127.0.0.1", 1)


def browser(home):
    return httpx.AsyncClient(base_url=f"{home.url}api/", trust_env=False)


@pytest.fixture
async def home(tmp_path):
    async with home_with_page(tmp_path, NO_FLEET, 0.05) as running:
        yield running


@pytest.fixture
async def phone(home):
    async with browser(home) as client:
        assert (await client.post("pair", json={"code": "abio cd23"})).status_code == 200  # as people type it
        yield client


async def test_a_browser_that_is_not_paired_sees_and_changes_nothing(home, phone):
    async with browser(home) as stranger:
        assert (await stranger.post("pair", json={"code": CODE})).status_code == 401  # it has been used
        assert (await stranger.get("status")).json() == {"error": "This browser is not paired"}
        stranger.cookies.set(f"wattflock-{home.port}", "guess")
        for path in ("choose", "invite", "unpair-others", "probe"):
            assert (await stranger.post(path, json={"opt_out": True})).status_code == 401
        for path in ("journal.db", "%2e%2e/routes.py", "strings/en.json"):
            assert (await stranger.get(home.url + path)).status_code == 401
    status = (await phone.get("status")).json()
    assert (status["settings"]["opt_out"], status["connected"], status["soc"]) == (False, False, 0.6)


@pytest.mark.parametrize(
    ("headers", "code"),
    [
        ({"Origin": "http://elsewhere.example"}, 403),
        ({"Origin": "http://127.0.0.1:1"}, 403),
        ({"Origin": "null"}, 403),
        ({"Content-Type": "text/plain"}, 403),
        ({"Host": "rebound.example", "Origin": "http://rebound.example"}, 421),
        ({"Host": "127.0.0.1.rebound.example"}, 421),
        ({"Host": "Battery.home:8080", "Origin": "http://Battery.home:8080"}, 200),
    ],
    ids=str,
)
async def test_another_site_cannot_act_through_a_paired_browser(phone, headers, code):
    assert (await phone.post("choose", json={"opt_out": True}, headers=headers)).status_code == code
    assert (await phone.get("status")).json()["settings"]["opt_out"] == (code == 200)


async def test_ten_wrong_guesses_or_a_quarter_of_an_hour_void_a_code():
    pairing = Pairing(StateFile(None))
    for guesses, after_s, works in ((9, 899, True), (10, 0, False), (0, 900, False)):
        pairing.offer(CODE, 0)
        assert [await pairing.redeem("0000-0000", 0) for _ in range(guesses)] == [None] * guesses
        assert bool(await pairing.redeem(CODE, after_s)) == works


async def test_a_phone_stays_paired_through_a_restart_until_it_is_shut_out(tmp_path):
    async with home_with_page(tmp_path, NO_FLEET, 0.05) as home, browser(home) as phone:
        secret = (await phone.post("pair", json={"code": CODE})).cookies[f"wattflock-{home.port}"]
    assert secret not in (tmp_path / "journal.browsers.json").read_text()
    async with home_with_page(tmp_path, NO_FLEET, 0.05) as home, browser(home) as phone, browser(home) as second:
        phone.headers["Cookie"] = f"other=1; wattflock-{home.port}={secret}"
        assert (await second.post("pair", json=(await phone.post("invite", json={})).json())).status_code == 200
        await second.post("unpair-others", json={})
        assert [(await each.get("status")).status_code for each in (phone, second)] == [401, 200]
        await asyncio.to_thread(local_socket.ask, tmp_path / "journal.sock", {"pair": {"unpair_all": True}})
        assert (await second.get("status")).status_code == 401


async def test_broken_slow_and_many_requests_neither_stop_the_polls_nor_the_page(home, phone, caplog):
    async def answer_to(request):
        reader, writer = await asyncio.open_connection("127.0.0.1", home.port)
        writer.write(request)
        try:
            return (await reader.read(12))[9:]
        except ConnectionResetError:
            return b"reset"
        finally:
            writer.close()

    post = b"POST /api/pair HTTP/1.1\r\nHost: localhost\r\nContent-Type: application/json\r\nContent-Length: %d\r\n\r\n"
    assert await answer_to(b"\x16\x03\x01 TLS\r\n\r\n") == b"400"
    assert await answer_to(post % 8000 + b"[" * 8000) == b"422"
    assert await answer_to(post % 10**9 + b" " * 20_000) in (b"413", b"reset")
    assert await answer_to(b"GET / HTTP/1.1\r\nHost: [\xff\r\n\r\n") == b"421"

    silent = [await asyncio.open_connection("127.0.0.1", home.port, local_addr=("127.0.0.2", 0)) for _ in range(40)]
    await until(lambda: sum(reader.at_eof() for reader, _ in silent) == 32)
    polls = len(home.polls)
    await until(lambda: len(home.polls) > polls + 2)

    async def served():
        assert (await phone.get("status")).status_code == 200

    await eventually(served)
    assert "the page failed" not in caplog.text
    for _, writer in silent:
        writer.close()


def test_each_translation_has_the_english_strings_and_their_placeholders():
    def placeholders(path):
        return {key: sorted(re.findall(r"\{\w+\}", text)) for key, text in json.loads(path.read_bytes()).items()}

    english = placeholders(PAGE / "strings/en.json")
    assert placeholders(PAGE / "strings/ur.json") == english
    source = "".join(path.read_text() for path in (PAGE / "static").iterdir())
    used = set(re.findall(r'(?:data-t=|\bt\()"([\w. ]+)"', source))
    assert len(used) > 70
    assert used - english.keys() == set()
