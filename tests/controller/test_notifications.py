"""Alarms go out to real HTTP and SMTP servers on loopback. The tests pass the time in."""

import json
import re
import ssl
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path
from typing import get_args

import pytest

from tests.support.application import opened
from tests.support.destinations import mail_server, webhook
from tests.support.waiting import until
from wattflock_controller.identity.authority import Authority, pem
from wattflock_controller.operations import notification_delivery, notifier
from wattflock_controller.operations.alarms import Alarm
from wattflock_controller.operations.conditions import AlarmKind
from wattflock_controller.operations.notification_settings import NotificationSettings
from wattflock_controller.operations.notifier import AlarmSource, Notifier
from wattflock_protocols import InputError
from wattflock_protocols.config import checked
from wattflock_protocols.secret_files import write_private

GUIDE = (Path(__file__).parents[2] / "docs/guides/notifications.md").read_text()
START_S = int(datetime(2026, 1, 5, 18, tzinfo=UTC).timestamp())
MAIL = {"host": "127.0.0.1", "sender": "fleet@example.org", "recipients": ["shift@example.org"]}


class Rig:
    """A notifier, with the alarm list and the stored state that outlive it."""

    def __init__(self, **settings):
        self.settings, self.alarms, self.state = NotificationSettings(**settings), {}, {}
        self.restart()

    def restart(self):
        self.notifier = Notifier(self.settings, lambda row: self.state.update({row["key"]: row["value"]}))
        self.source = AlarmSource(1, json.loads(json.dumps(self.state)), lambda: list(self.alarms.values()))

    def raise_(self, number, message="2 units with a fault", kind="fault", scope=None):
        self.alarms[number] = Alarm(number, kind, scope or f"lane-{number}", message, 1000 * START_S)

    def clear(self, number, at):
        self.alarms[number] = replace(self.alarms[number], cleared_ms=1000 * (START_S + at))

    def at(self, *times, patience_s=30):
        for now in times:
            self.notifier.step(self.source, now, START_S + now)
            self.notifier.finish(now, patience_s)


def told(hook):
    return [[(change["event"], change["id"]) for change in body["changes"]] for body in hook.received]


@pytest.fixture
def hook():
    with webhook() as server:
        yield server


@pytest.fixture
def rig(hook):
    rig = Rig(webhooks=[hook.url])
    rig.at(0)
    return rig


@pytest.fixture
def tls(tmp_path, monkeypatch):
    """A server's context, with a certificate that the system trusts."""
    authority = Authority.create(tmp_path / "authority.pem", now := datetime.now(UTC))
    (tmp_path / "server.pem").write_bytes(authority.issue("server", now, 1, ["127.0.0.1"]))
    (tmp_path / "ca.pem").write_text(pem(authority.certificate))
    monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "ca.pem"))
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(tmp_path / "server.pem")
    return context


def test_a_webhook_gets_what_the_guide_shows_and_then_the_clearing(rig, hook):
    rig.raise_(7, scope="lane")
    rig.at(1, 100)
    assert hook.received == [json.loads(re.search("```json(.*?)```", GUIDE, re.DOTALL)[1])]
    assert hook.paths == ["/hooks/s3cret?key=s3cret"]
    rig.clear(7, at=150)
    rig.at(200, 300)
    assert [body["text"] for body in hook.received[1:]] == [
        "Alarm 7 cleared at 2026-01-05 18:02:30 UTC: lane: 2 units with a fault"
    ]


def test_the_guide_lists_every_kind():
    assert [kind for kind in get_args(AlarmKind) if f"`{kind}`" not in GUIDE] == []


def test_an_acknowledged_alarm_clears_by_leaving_the_list_and_a_brief_one_is_not_missed(rig, hook):
    rig.raise_(1)
    rig.at(1)
    del rig.alarms[1]
    rig.raise_(2)
    rig.clear(2, at=90)
    rig.at(100, 200)
    assert told(hook) == [[("raised", 1)], [("cleared", 1), ("raised", 2), ("cleared", 2)]]


def test_only_standing_alarms_of_the_chosen_kinds_are_sent_at_first(hook):
    rig = Rig(webhooks=[hook.url], kinds=["fault"])
    for number, kind in enumerate(["fault", "offline", "fault"], 1):
        rig.raise_(number, kind=kind)
    rig.clear(1, at=0)
    rig.at(0, 100)
    assert told(hook) == [[("raised", 3)]]


def test_changes_over_the_rate_limit_are_gathered_and_all_are_counted(rig, hook):
    for number in range(1, 62):
        rig.raise_(number)
        rig.at(number - 1)
    assert told(hook) == [[("raised", 1)], [("raised", number) for number in range(12, 62)]]
    assert hook.received[1]["not_listed"] == {"fault": 10}
    counted, *lines = (text := hook.received[1]["text"]).splitlines()
    assert len(text) <= 2000
    assert f"{60 - len(lines)} fault" in counted


@pytest.mark.parametrize("status", [500, 302, 307])
def test_a_refusal_is_retried_ever_more_slowly_and_is_reported_without_the_url(rig, hook, caplog, status):
    hook.status = status
    rig.raise_(1)
    for attempts, due in enumerate([0, 5, 15, 35, 75, 155, 315, 615, 915], 1):
        rig.at(due)
        rig.at(due + 4)
        assert len(hook.paths) == attempts
        assert rig.notifier.problem == (f"webhook 1: HTTP status {status}" if attempts >= 3 else None)
    hook.status = 204
    rig.at(1214)
    assert len(hook.paths) == 9
    rig.at(1215, 2000)
    assert told(hook) == [[("raised", 1)]] * 10
    assert rig.notifier.problem is None
    assert "s3cret" not in f"{caplog.text} {rig.state} {rig.settings!r}"


def test_after_a_day_it_gives_up_and_the_next_message_says_so(rig, hook, caplog):
    hook.status = 500
    rig.raise_(1)
    rig.at(0, 5, 86_400, 90_000, 100_000)
    assert len(hook.received) == 3
    assert "gave up on 1" in caplog.text
    hook.status = 200
    rig.raise_(2)
    rig.at(100_001)
    assert (told(hook)[-1], hook.received[-1]["not_listed"]) == ([("raised", 2)], {"fault": 1})


async def test_a_destination_that_hangs_holds_up_no_other(hook):
    with webhook() as hanging:
        hanging.answering.clear()
        rig = Rig(webhooks=[hanging.url, hook.url])
        rig.raise_(1)
        rig.at(0, patience_s=0)
        await until(lambda: rig.at(121, patience_s=0) or rig.notifier.problem == "webhook 1: no answer in time")
        assert (told(hook), told(hanging)) == ([[("raised", 1)]], [])
        hanging.answering.set()
        rig.at(122)
        assert rig.notifier.problem is None


def test_a_silent_server_times_out(rig, hook, monkeypatch, caplog):
    monkeypatch.setattr(notification_delivery, "_TIMEOUT_S", 0.02)
    hook.answering.clear()
    rig.raise_(1)
    rig.at(1)
    assert "webhook 1 fails: no answer in time" in caplog.text


def test_a_restart_sends_what_waited_and_repeats_nothing(rig, hook):
    for number in (1, 2, 3):
        rig.raise_(number, kind="offline")
    rig.at(1)
    rig.raise_(4)
    rig.at(2)
    rig.restart()
    rig.at(3)
    # A new controller clears its offline alarms until the units have had time to report. One group stays silent.
    rig.clear(1, at=9)
    rig.clear(2, at=9)
    rig.at(9, 70)
    rig.raise_(5, kind="offline", scope="lane-1")
    rig.at(80, 122, 123, 200)
    rig.clear(5, at=300)
    rig.at(300)
    assert told(hook)[1:] == [[("raised", 4)], [("cleared", 2)], [("cleared", 5)]]


def test_a_controller_that_loses_the_seat_leaves_the_sending_to_its_successor(rig, hook):
    hook.status = 500
    rig.raise_(1)
    rig.at(0, 5, 15)
    rig.source = None
    rig.at(1000)
    assert (len(hook.received), rig.notifier.problem) == (3, None)


def test_text_from_users_stays_text():
    name = (
        "=?utf-8?q?=0D=0ACc:_b@example.org?=\r\nBcc: a@example.org\r\n.\r\n\u2028\x85\0\ud800 é <!channel> <@U1> "
        "@everyone <at>Sam</at> &lt; [pay](https://example.org) www.example.org *a* _b_ ~c~ `d` ||e|| :fire: #ops"
    )
    with webhook() as hook, mail_server() as mail:
        rig = Rig(webhooks=[hook.url], email=MAIL | {"port": mail.port, "tls": "none"})
        rig.raise_(1, name)
        rig.at(0)
    (message,), (body,) = mail.received, hook.received
    assert set(message) == {
        *("From", "To", "Subject", "Date", "Message-ID", "Auto-Submitted"),
        *("Content-Type", "Content-Transfer-Encoding", "MIME-Version"),
    }
    assert message["Subject"].startswith("[wattflock] Alarm raised: lane-1: = ?utf-8?q?=0D=0ACc")
    assert message["Subject"].isprintable()
    (line,) = message.get_content().splitlines()
    assert "é <!channel>" in line
    assert body["text"].isprintable()
    assert re.findall(r"[<>&@*_~`|#]|\]\(|://|:fire:|\.org", body["text"]) == []
    assert "<!channel>" in body["changes"][0]["message"]


@pytest.mark.parametrize("trusted", [True, False])
@pytest.mark.parametrize("mode", ["starttls", "implicit"])
def test_secrets_go_only_to_a_server_with_a_trusted_certificate(tls, tmp_path, mode, trusted, caplog):
    write_private(tmp_path / "password", b"open sesame\n")
    if not trusted:
        (tmp_path / "ca.pem").write_text(pem(Authority.create(tmp_path / "other.pem", datetime.now(UTC)).certificate))
    with mail_server(tls, implicit=mode == "implicit") as mail, webhook(tls) as hook:
        login = {"user": "fleet", "password_file": tmp_path / "password"}
        rig = Rig(webhooks=[hook.url], email=MAIL | login | {"port": mail.port, "tls": mode})
        rig.raise_(1)
        rig.at(0)
    assert mail.logins == ([["fleet", "open sesame"]] if trusted else [])
    assert len(mail.received) == len(hook.received) == int(trusted)
    assert caplog.text.count("certificate is not trusted") == (0 if trusted else 2)


def test_mail_is_not_sent_in_the_clear_when_the_server_offers_no_tls(tls, caplog):
    with mail_server() as mail:
        rig = Rig(email=MAIL | {"port": mail.port})
        rig.raise_(1)
        rig.at(0)
    assert mail.received == []
    assert "does not offer STARTTLS" in caplog.text


def test_a_refused_recipient_costs_the_others_nothing():
    with mail_server() as mail:
        recipients = ["nobody@example.org", "shift@example.org"]
        rig = Rig(email=MAIL | {"port": mail.port, "tls": "none", "recipients": recipients})
        rig.raise_(1)
        rig.raise_(2)
        rig.at(0, 5, 15)
    assert [(got["To"], got["Subject"]) for got in mail.received] == [
        ("shift@example.org", "[wattflock] Alarms: 2 raised")
    ]
    assert rig.notifier.problem == "e-mail to nobody@example.org: the server refuses the recipient"


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"webhooks": ["http://example.org/s3cret"]}, "Write https://"),
        ({"webhooks": ["https://example.org:s3cret/"]}, "should be a URL"),
        ({"webhooks": ["https://example.org/s3cret\r\n"]}, "should be a URL"),
        ({"webhooks": ["file:///s3cret"]}, "should be a URL"),
        ({"webhooks": ["https://a:s3cret@example.org/"]}, "before the host"),
        ({"email": MAIL | {"host": "example.org", "tls": "none"}}, "only for a mail server on this machine"),
        ({"email": MAIL | {"recipients": ["a@example.org\nBcc: b@example.org"]}}, "one plain address"),
        ({"email": MAIL | {"user": "fleet"}}, "both user and password_file"),
        ({"kinds": ["fire"]}, "'offline'"),
    ],
)
def test_an_unsafe_config_is_refused_without_its_secret(settings, words):
    with pytest.raises(InputError, match=words) as refusal:
        checked(settings, NotificationSettings, "controller.toml", Path())
    assert "s3cret" not in str(refusal.value)


async def test_a_controller_sends_its_alarms_and_remembers_them_through_a_restart(tmp_path, hook, monkeypatch):
    monkeypatch.setattr(notifier, "_POLL_S", 0.01)
    conditions = {}
    for group in ("lane", "street"):
        conditions["fault", group] = "1 unit with a fault"
        async with opened(tmp_path, notifications={"webhooks": [hook.url]}) as application:
            application.controller.operator_state.update_alarms(conditions)
            await until(lambda: len(hook.received) == len(conditions))
    assert told(hook) == [[("raised", 1)], [("raised", 2)]]
