import re

import click
import pytest

from bandsplice.cli import cli
from docs_support import NOTEBOOK, PAGES, ROOT, blocks, name, prose, words

SOURCES = ("capture", "processing", "drivers_config", "scripts", "tests")


def anchors(page):
    """As GitHub makes them from the headings."""
    headings = re.findall(r"(?m)^#+ (.+)", prose(page))
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def links(page):
    for link in re.findall(r"\]\((?!https?:)([^)\s]+)\)", prose(page)):
        path, _, anchor = link.partition("#")
        yield link, (page.parent / path).resolve() if path else page, anchor


@pytest.mark.parametrize("page", [*PAGES, NOTEBOOK], ids=name)
def test_links_and_anchors_resolve(page):
    broken = [
        link
        for link, target, anchor in links(page)
        if not target.is_file() or (anchor and anchor not in anchors(target))
    ]
    assert not broken


def test_the_readme_lists_every_page():
    readme, *others = PAGES
    assert not {*others, NOTEBOOK} - {target for _, target, _ in links(readme)}


def test_pages_that_the_code_names_exist():
    named = {
        path
        for folder in SOURCES
        for file in (ROOT / folder).rglob("*")
        if file.is_file() and file.suffix in ("", ".py", ".toml", ".conf", ".c", ".h", ".js")
        for path in re.findall(r"\bdocs/[\w/-]+\.\w+", file.read_text("utf-8", "replace"))
    }
    assert named and not [path for path in named if not (ROOT / path).is_file()]


def test_every_command_shown_has_the_options_shown():
    """This covers the examples that need hardware, and those within sentences."""
    shown = []
    for page in PAGES:
        shown += re.findall(r"`(bandsplice [a-z][^`]*)`", prose(page))
        for _, code, _ in blocks(page):
            shown += re.findall(r"(?m)^bandsplice .*", code)
    assert shown
    for line in shown:
        _, verb, *arguments = words(line)
        command = cli.get_command(click.Context(cli), verb)
        assert command, line
        known = {flag for each in command.params for flag in each.opts + each.secondary_opts}
        assert {word for word in arguments if word.startswith("--")} <= known, line
