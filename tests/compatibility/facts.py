"""An interface as lines of text, and the rule that says whether a later interface still honours them.

A line is `subject: fact`, and a subject is a path, such as `agent.toml > device > profile`. Most facts are promises,
which must stay. The others are demands on the user, such as `required` or `at most 60`. A demand may be dropped or
loosened. It may be added only to something that is itself new.
"""

import json

_STEP = " > "
_LOWER_LIMITS = ("at least ", "above ", "length at least ")
_UPPER_LIMITS = ("at most ", "below ", "length at most ")
_DEMANDS = ("required", "may be null", "must match ", "refuses unknown keys", *_LOWER_LIMITS, *_UPPER_LIMITS)


def within(subject, name):
    return f"{subject}{_STEP}{name}"


def line(subject, fact="exists"):
    return f"{subject}: {fact}"


def spelled(value):
    """A value as JSON. A whole number has one spelling, so that a default may change from 1 to 1.0."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return json.dumps(value, default=str, ensure_ascii=False)


def in_order(lines):
    """Sorted, with each subject's own facts before those of its parts."""
    return sorted(set(lines), key=lambda text: (_parse(text)[0].split(_STEP), text))


def to_record(lines):
    """In order, and without `exists` for a subject that has another promise."""
    ordered = in_order(lines)
    promised = {subject for subject, fact in map(_parse, ordered) if not fact.startswith(("exists", *_DEMANDS))}
    implied = {line(subject) for subject in promised}
    return [text for text in ordered if text not in implied]


def breaks(recorded, today):
    """What would stop a program that was written against the recorded lines. Additions are not among them."""
    recorded_facts = {}
    for subject, fact in map(_parse, recorded):
        recorded_facts.setdefault(subject, []).append(fact)

    found = []
    for text in in_order(set(recorded) - set(today)):
        if not _parse(text)[1].startswith(_DEMANDS):
            found.append(f"no longer true: {text}")
    for text in in_order(set(today) - set(recorded)):
        subject, fact = _parse(text)
        # A required part burdens whoever uses its parent. Any other demand burdens only those who use the part.
        burdened = subject.rpartition(_STEP)[0] if fact == "required" else subject
        is_demand_on_a_user = fact.startswith(_DEMANDS) and burdened in recorded_facts
        if is_demand_on_a_user and not _loosens(fact, recorded_facts.get(subject, [])):
            found.append(f"newly demanded: {text}")
    return found


def _parse(text):
    subject, _, fact = text.partition(": ")
    return subject, fact


def _loosens(fact, earlier_facts):
    for limit in (*_LOWER_LIMITS, *_UPPER_LIMITS):
        for earlier in earlier_facts:
            if fact.startswith(limit) and earlier.startswith(limit):
                now = float(fact.removeprefix(limit))
                before = float(earlier.removeprefix(limit))
                return now <= before if limit in _LOWER_LIMITS else now >= before
    return False
