"""Adds today's interface to the record. Run it at a release: python -m tests.compatibility.record"""

import sys
from pathlib import Path

from tests.compatibility.areas import AREAS
from tests.compatibility.facts import breaks, to_record

FOLDER = Path(__file__).with_name("interface")


def recorded(area):
    return (FOLDER / f"{area}.txt").read_text(encoding="utf-8").splitlines()


def main():
    """Today's lines hold every recorded promise unless there is a break, so they can replace the record."""
    today = {area: list(describe()) for area, describe in AREAS.items()}
    known = [area for area in AREAS if (FOLDER / f"{area}.txt").exists()]
    found = [f"{area}: {text}" for area in known for text in breaks(recorded(area), today[area])]
    if found:
        sys.exit("\n".join(["Nothing was recorded, because today's interface breaks a released one.", *found]))
    for area in AREAS:
        lines = to_record(today[area])
        (FOLDER / f"{area}.txt").write_text("".join(f"{text}\n" for text in lines), encoding="utf-8")
        print(f"{area}: {len(lines)} facts")


if __name__ == "__main__":
    main()
