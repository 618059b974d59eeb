"""The generated parts of the manual say what today's code does."""

import pytest

from docs.generate import PAGES, up_to_date


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_generated_page_is_up_to_date(page):
    assert page.read_text(encoding="utf-8") == up_to_date(page), "run: python -m docs.generate"
