"""Every relative link in the README and the manual leads to a file, and every anchor to a heading."""

import re
from collections import Counter
from functools import cache
from itertools import pairwise
from pathlib import Path
from urllib.parse import unquote, urlsplit

import pytest
from markdown_it import MarkdownIt

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


@cache
def parse(page):
    return MarkdownIt("commonmark").enable("table").parse(page.read_text())


def links(page):
    """The targets of a page's links and images. Text that only looks like a link, inside code, is left out."""
    for block in parse(page):
        for token in block.children or ():
            if token.type == "link_open":
                yield token.attrs["href"]
            elif token.type == "image":
                yield token.attrs["src"]


def anchors(page):
    """The anchors that GitHub gives a page's headings. A repeated heading gets -1, -2 and so on."""
    seen = Counter()
    for opening, heading in pairwise(parse(page)):
        if opening.type == "heading_open":
            text = "".join(token.content for token in heading.children)
            anchor = re.sub(r"[^\w\- ]", "", text.lower()).replace(" ", "-")
            yield f"{anchor}-{seen[anchor]}" if seen[anchor] else anchor
            seen[anchor] += 1


def resolves(link, page):
    url = urlsplit(link)
    if url.scheme or url.netloc:
        return True  # another site, which a test must not depend on
    target = page.parent / unquote(url.path) if url.path else page
    if not target.exists():
        return False
    if url.fragment and target.suffix == ".md":
        return unquote(url.fragment) in anchors(target.resolve())
    return True


def broken_links(page):
    return [link for link in links(page) if not resolves(link, page)]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_every_relative_link_resolves(page):
    assert broken_links(page) == []


def test_a_missing_file_or_heading_is_found(tmp_path):
    (tmp_path / "other.md").write_text("## 2. Set it up\n## `[link]` and more\n## Twice\n## Twice\n```\n# Code\n```\n")
    page = tmp_path / "page.md"
    page.write_text(
        "# Here\n"
        "[a](other.md#2-set-it-up) [b](other.md#link-and-more) [c](other.md#twice-1) [d](#here)\n"
        "[e](https://example.org/x.md) `[f](in-code.md)`\n"
        "[g](gone.md) [h](other.md#code) [two\nlines](#there) ![i](gone.png)\n\n"
        "| A table |\n|---|\n| [j](other.md#twice-2) |\n"
    )
    assert broken_links(page) == ["gone.md", "other.md#code", "#there", "gone.png", "other.md#twice-2"]
