"""The routes and the schemas of the HTTP API, from its OpenAPI document."""

import json
import re
from collections import defaultdict
from collections.abc import Iterator
from typing import Any, TypeAlias

from docs.generate.markdown import one_of, paragraphs, table
from wattflock_controller.web.app import create_app

Json: TypeAlias = dict[str, Any]

_TYPES = {"string": "text", "date-time": "time"}
_LIMITS = {"minimum": "at least", "exclusiveMinimum": "above", "maximum": "at most", "exclusiveMaximum": "below"}


def lines() -> Iterator[str]:
    document = create_app(None).openapi()
    by_tag = defaultdict(list)
    for path, operations in document["paths"].items():
        for method, operation in operations.items():
            by_tag[operation["tags"][0]].append((f"{method.upper()} {path}", operation))
    for tag, routes in by_tag.items():
        yield from (f"## Routes: {tag.lower()}", "")
        for route, operation in routes:
            yield from _route(route, operation)
    yield from ("## Schemas", "")
    for name, schema in document["components"]["schemas"].items():
        yield from _schema(name, schema)


def _route(route: str, operation: Json) -> Iterator[str]:
    yield from (f"### `{route}`", "")
    yield from paragraphs(operation.get("description", ""))
    if body := operation.get("requestBody"):
        yield f"- Body: {_content(body)}"
    for status, response in operation["responses"].items():
        if status.startswith("2"):
            yield f"- Response {status}" + (f": {_content(response)}" if "content" in response else "")
    yield ""
    rows = []
    for parameter in operation.get("parameters", ()):
        schema = parameter["schema"]
        is_shown_by_the_path = parameter["in"] == "path" and not {"enum", "description"} & schema.keys()
        if not is_shown_by_the_path:
            not_null = [choice for choice in _alternatives(schema) if choice != "null"]  # a URL cannot spell null
            rows.append(_row(parameter["name"], one_of(not_null), schema, parameter["required"]))
    yield from table(["Parameter", "Value", "Default", "Meaning"], rows)


def _content(message: Json) -> str:
    forms = message["content"].items()
    return one_of([_value(form["schema"]) if form.get("schema") else f"`{media_type}`" for media_type, form in forms])


def _schema(name: str, schema: Json) -> Iterator[str]:
    yield from (f"### {name}", "")
    yield from paragraphs(schema.get("description", ""))
    required = schema.get("required", ())
    rows = [_row(key, _value(field), field, key in required) for key, field in schema["properties"].items()]
    yield from table(["Field", "Value", "Default", "Meaning"], rows)


def _row(name: str, value: str, schema: Json, required: bool) -> list[str]:
    if required:
        default = ""
    elif "default" in schema:
        default = f"`{_literal(schema['default'])}`"
    else:
        default = "optional"
    return [f"`{name}`", value, default, schema.get("description", "")]


def _value(schema: Json) -> str:
    return one_of(_alternatives(schema))


def _alternatives(schema: Json) -> list[str]:
    if members := schema.get("anyOf") or schema.get("oneOf"):
        return [alternative for member in members for alternative in _alternatives(member)]
    if "const" in schema:
        return [f"`{schema['const']}`"]
    return [f"`{choice}`" for choice in schema.get("enum", ())] or [_single_type(schema)]


def _single_type(schema: Json) -> str:
    if "$ref" in schema:
        name = schema["$ref"].rpartition("/")[2]
        return f"[{name}](#{name.lower()})"
    if schema["type"] == "array":
        longest = f" (up to {schema['maxItems']:,} items)" if "maxItems" in schema else ""
        return f"list{longest} of {_bracketed(schema['items'])}"
    if schema.get("additionalProperties") is True:
        return "object"
    if schema["type"] == "object":
        keys = _bracketed(schema["propertyNames"]) if "propertyNames" in schema else "text"
        return f"map from {keys} to {_bracketed(schema['additionalProperties'])}"
    kind = schema.get("format", schema["type"])
    limits = _limits(schema)
    return _TYPES.get(kind, kind) + (f" ({limits})" if limits else "")


def _limits(schema: Json) -> str:
    if "maxLength" in schema:
        return f"up to {schema['maxLength']} characters"
    if "minimum" in schema and "maximum" in schema:
        return f"{_literal(schema['minimum'])} to {_literal(schema['maximum'])}"
    return ", ".join(f"{words} {_literal(schema[keyword])}" for keyword, words in _LIMITS.items() if keyword in schema)


def _bracketed(schema: Json) -> str:
    """In brackets if it has alternatives, so that a list of (number or null) is not read as a list or null."""
    return f"({_value(schema)})" if len(_alternatives(schema)) > 1 else _value(schema)


def _literal(value: object) -> str:
    """As JSON, and exact. A large round number is written as 1e9."""
    if isinstance(value, bool) or not isinstance(value, int | float):
        return json.dumps(value)
    short = re.sub(r"e\+0?", "e", f"{value:g}")
    return short if float(short) == value else f"{value:.17g}"
