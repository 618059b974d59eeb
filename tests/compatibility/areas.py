"""Today's interface, area by area, as lines of facts. Each area has a file of its name in `interface/`."""

import asyncio
import dataclasses
import hashlib
import re
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
from prometheus_client.parser import text_string_to_metric_families
from pydantic import BaseModel

import wattflock_protocols
from tests.compatibility.facts import line, spelled, within
from tests.compatibility.python_names import python_names
from tests.compatibility.schemas import SchemaFacts, standalone
from tests.support import parsers
from tests.support.application import client, opened
from wattflock_agent.config import AgentConfig
from wattflock_controller.accounts.fairness import Use
from wattflock_controller.cluster.messages import ROOT, Message, SeatSummary
from wattflock_controller.dispatch.curve import LEVELS, Branch, Curve
from wattflock_controller.dispatch.pools import COLUMNS
from wattflock_controller.identity.members import Enrolment
from wattflock_controller.runtime.config import ControllerConfig
from wattflock_controller.web.app import create_app
from wattflock_controller.web.enrolment import create_enrolment_app
from wattflock_controller.web.questions import _by_name as questions
from wattflock_protocols.enrolment import Grant, Request, Token
from wattflock_protocols.profile import Profile, built_in_profiles

_SOME_USE = Use(2, 3.0, 5.0, 1.4)


def commands():
    for command in parsers.commands():
        yield line(command.name)
        for argument in command.arguments:
            flags = [name for name in argument.names if name.startswith("-")]
            position = [] if argument.position is None else [f"argument {argument.position + 1}"]
            for name in (*flags, *position):
                yield from _argument(within(command.name, name), argument)


def _argument(subject, argument):
    for kind in argument.types:
        yield line(subject, f"type {kind}")
    if argument.required:
        yield line(subject, "required")
    elif argument.default is not None:
        yield line(subject, f"default {spelled(argument.default)}")
    for choice in argument.choices:
        yield line(subject, f"choice {choice}")
    for variable in argument.variables:
        yield line(subject, f"environment variable {variable}")


def config():
    for name, model in (("controller.toml", ControllerConfig), ("agent.toml", AgentConfig)):
        with warnings.catch_warnings(action="ignore"):  # pydantic warns as it writes out the default of broker.url
            schema = model.model_json_schema()
        yield from standalone(name, schema, accepted=True)


def profiles():
    yield from standalone("profile", Profile.model_json_schema(), accepted=True)
    for name in built_in_profiles():
        yield line(f"built-in profile {name}")


def routes():
    document = create_app(None).openapi()
    accepted, sent = SchemaFacts(accepted=True), SchemaFacts(sent=True)
    requests, responses = [], []
    for path, operations in document["paths"].items():
        for method, operation in operations.items():
            route = f"{method.upper()} {path}"
            yield line(route)
            if "security" in operation:
                yield line(within(route, "credentials"), "required")
            for parameter in operation.get("parameters", ()):
                subject = within(route, f"{parameter['in']} {parameter['name']}")
                requests += accepted.of(subject, parameter["schema"])
                requests += [line(subject, "required")] if parameter["required"] else []
            body = operation.get("requestBody", {})
            for media_type, content in body.get("content", {}).items():
                subject = within(route, f"body {media_type}")
                requests += accepted.of(subject, content.get("schema", {}))
                requests += [line(subject, "required")] if body.get("required") else []
            for status, response in operation["responses"].items():
                yield line(within(route, status))
                for media_type, content in response.get("content", {}).items():
                    responses += sent.of(within(route, f"{status} {media_type}"), content.get("schema", {}))
    yield from _with_named_schemas("request", requests, accepted, document["components"]["schemas"])
    yield from _with_named_schemas("response", responses, sent, document["components"]["schemas"])


def _with_named_schemas(direction, lines, facts, schemas):
    """The lines, and then the facts of each schema that they lead to."""
    waiting, described = list(lines), set()
    while waiting:
        text = waiting.pop()
        yield text
        if (named := re.search(r": schema (\S+)$", text)) and named[1] not in described:
            described.add(named[1])
            waiting += facts.of(f"{direction} {named[1]}", schemas[named[1]])


def enrolment():
    """The enrolment port has no OpenAPI document, since its one route with a body reads that body itself."""
    for route in create_enrolment_app(None).routes:
        for method in route.methods:
            yield line(f"{method} {route.path}")
    yield from standalone("request", Request.model_json_schema(), accepted=True, sent=True)
    yield from standalone("response", Grant.model_json_schema(), accepted=True, sent=True)
    yield line("token", f"written {Token(pin='{pin}', secret='{secret}', port='{port}', host='{host}').text()}")


def messages():
    for member, name in (("unit", "{group}/{unit}"), ("site meter", "meter:{site}"), ("signal source", "signal")):
        written, read = Enrolment(name, None, None).topics()
        yield from (line(f"topic {topic}", f"written by a {member}") for topic in written)
        yield from (line(f"topic {topic}", f"read by a {member}") for topic in read)
    for name in wattflock_protocols.__all__:
        model = getattr(wattflock_protocols, name)
        if isinstance(model, type) and issubclass(model, BaseModel):
            yield from standalone(name, model.model_json_schema(), accepted=True, sent=True)


def cluster():
    """Controllers of two releases talk to each other during a rolling upgrade."""
    for message in Message.__subclasses__():
        yield line(message.kind, f"topic {ROOT}{message.kind}")
        yield from standalone(message.kind, message.model_json_schema(), accepted=True, sent=True)
    for name, question in questions.items():
        subject = f"question about {name}"
        yield line(subject)
        yield from standalone(within(subject, "query"), question._query.json_schema(), accepted=True, sent=True)
        yield from standalone(within(subject, "result"), question._result.json_schema(), accepted=True, sent=True)

    # A summary holds arrays, whose meaning no schema shows.
    charge, discharge = Branch(first=2, power_w=np.array([3.0])), Branch(first=4, power_w=np.array([5.0]))
    curve = Curve(fixed_w=1.0, charge=charge, discharge=discharge, stepped_w=6.0, stepped_range_w=(7.0, 8.0))
    summary = SeatSummary(curve=curve, pools=[], holding_w=0, own_target_w=0, use=_SOME_USE).model_dump(mode="json")
    levels = hashlib.sha256(" ".join(f"{level:.6g}" for level in LEVELS).encode()).hexdigest()[:16]
    yield line("report > summary > curve", f"example {spelled(summary['curve'])}")
    yield line("report > summary > curve", f"{len(LEVELS)} levels, with the digest {levels}")
    yield line("report > summary > pools", f"columns {' '.join(COLUMNS)}")


def metrics():
    for family in text_string_to_metric_families(asyncio.run(_scrape())):
        for sample in family.samples if family.name.startswith("wattflock_") else ():
            yield line(sample.name, family.type)
            yield line(sample.name, f"labels {spelled(sorted(sample.labels))}")
            for label, value in sample.labels.items():
                yield line(within(sample.name, label), f"choice {value}")


async def _scrape():
    """From a real controller. It is given a target, a score and some use, whose metrics are absent while unknown."""
    with tempfile.TemporaryDirectory() as folder:
        async with opened(Path(folder)) as application, client(application.url) as api:
            snapshot = application.controller.cycle(time.monotonic())
            totals = snapshot.totals._replace(target_w=0.0)
            application.controller.snapshot = dataclasses.replace(snapshot, recent=(totals,), score=1.0, use=_SOME_USE)
            response = await api.get(f"{application.url}metrics")
            return response.raise_for_status().text


AREAS = {
    "python": python_names,
    "commands": commands,
    "config": config,
    "profiles": profiles,
    "routes": routes,
    "enrolment": enrolment,
    "messages": messages,
    "cluster": cluster,
    "metrics": metrics,
}
