"""A JSON Schema as lines of facts."""

from dataclasses import dataclass

from tests.compatibility.facts import line, spelled, within

_LIMITS = {
    "minimum": "at least",
    "exclusiveMinimum": "above",
    "maximum": "at most",
    "exclusiveMaximum": "below",
    "minLength": "length at least",
    "minItems": "length at least",
    "maxLength": "length at most",
    "maxItems": "length at most",
    "maxProperties": "length at most",
    "pattern": "must match",
}


@dataclass
class SchemaFacts:
    """Describes data that we accept, data that we send, or both. What is a break depends on the direction."""

    accepted: bool = False
    sent: bool = False
    definitions: dict | None = None  # given: a reference is followed, and the name of its class is not recorded

    def of(self, subject, schema):
        yield line(subject)
        if self.accepted and "default" in schema and not isinstance(schema["default"], dict):
            yield line(subject, f"default {spelled(schema['default'])}")
        yield from self._value(subject, schema, schema.get("default"))

    def _value(self, subject, schema, default):
        if "$ref" in schema:
            name = schema["$ref"].rpartition("/")[2]
            if self.definitions is None:
                yield line(subject, f"schema {name}")
            else:
                yield from self._value(subject, self.definitions[name], default)
        elif "discriminator" in schema and self.definitions is not None:
            for tag, reference in schema["discriminator"]["mapping"].items():
                yield from self.of(within(subject, f"({tag})"), {"$ref": reference})
        elif alternatives := schema.get("anyOf") or schema.get("oneOf"):
            for alternative in alternatives:
                yield from self._value(subject, alternative, default)
        else:
            yield from self._type(subject, schema)
            yield from self._fields(subject, schema, default if isinstance(default, dict) else {})
            yield from self._items(subject, schema)

    def _type(self, subject, schema):
        kind = schema.get("type")
        choices = [schema["const"]] if "const" in schema else schema.get("enum", [])
        if kind == "null" and self.sent:
            yield line(subject, "may be null")
        if kind == "null" and self.accepted:
            yield line(subject, "accepts null")
        if kind not in ("null", None):
            yield line(subject, f"type {kind}")
        for choice in choices:
            yield line(subject, f"choice {spelled(choice)}")
        if not self.accepted:
            return
        if kind in ("string", "integer", "number") and not choices:
            yield line(subject, f"any {schema.get('format', kind)}")
        for keyword, words in _LIMITS.items():
            if keyword in schema:
                yield line(subject, f"{words} {spelled(schema[keyword])}")
        if schema.get("additionalProperties") is False:
            yield line(subject, "refuses unknown keys")

    def _fields(self, subject, schema, defaults):
        for name, field in schema.get("properties", {}).items():
            part = within(subject, name)
            # The default of a whole table overrules the defaults of its keys.
            yield from self.of(part, field | {"default": defaults[name]} if name in defaults else field)
            if name in schema.get("required", ()):
                if self.accepted:
                    yield line(part, "required")
                if self.sent:
                    yield line(part, "always sent")

    def _items(self, subject, schema):
        for index, item in enumerate(schema.get("prefixItems", ())):
            yield from self.of(within(subject, f"[{index}]"), item)
        for keyword, name in (("items", "[]"), ("additionalProperties", "(value)"), ("propertyNames", "(key)")):
            if isinstance(schema.get(keyword), dict) and schema[keyword]:
                yield from self.of(within(subject, name), schema[keyword])


def standalone(subject, schema, **directions):
    """The facts of a schema that carries its own definitions, whose names are private."""
    return SchemaFacts(definitions=schema.get("$defs", {}), **directions).of(subject, schema)
