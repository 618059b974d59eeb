"""The examples in the analysts' guides and in `--help` run in an empty folder, and print what the guides show.

In a guide, an `sh` or `python` block is an example, and a `text` block directly after it is the example's output. In an
output, `...` stands for any one word. A paragraph that begins with "**This example needs" marks the next example as one
that cannot run by itself.
"""

import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import pytest
from markdown_it import MarkdownIt
from pydantic import TypeAdapter

from tests.support import command
from wattflock_controller.grid.topology import load_topology
from wattflock_controller.runtime.config import ControllerConfig
from wattflock_controller.services.programs import Service
from wattflock_protocols.config import load_toml

GUIDES = Path(__file__).parents[2] / "docs/guides"
PAGES = ["dispatch", "money", "peaks", "grid", "feeder", "network", "series", "simulating"]
COMMANDS = [
    *("samples", "inspect", "ace", "allocate", "score", "credits", "owners", "forecast", "study", "simulate", "demo"),
    *("plan", "plan arbitrage", "plan bid", "plan peak", "plan joint", "plan feeder", "plan network"),
]
WRITE_SAMPLES = ["wattflock", "samples"]
OUTPUT_FLAGS = {"--csv", "--plot", "--out", "--program", "--trace"}


class Example(NamedTuple):
    language: str
    code: str
    output: str | None
    needs_more: bool  # than a plain install and the samples

    @property
    def words(self):
        return shlex.split(self.code.replace("\\\n", " "))


class Samples(NamedTuple):
    folder: Path
    printed: str


def examples(page):
    tokens = MarkdownIt("commonmark").parse((GUIDES / f"{page}.md").read_text())
    blocks = [token for token in tokens if token.type in ("fence", "inline")]
    for before, block, after in zip(blocks, blocks[1:], [*blocks[2:], None], strict=False):
        if block.type == "fence" and block.info != "text":
            output = after.content if after and after.info == "text" else None
            yield Example(block.info, block.content, output, before.content.startswith("**This example needs"))


def examples_in(language):
    return [example for page in PAGES for example in examples(page) if example.language == language]


def agrees(printed, shown):
    """Whether two outputs have the same words on the same lines. Solvers differ a little between machines."""
    printed_words, shown_words = (re.findall(r"\n|[^\s;]+", text) for text in (printed, shown))
    return len(printed_words) == len(shown_words) and all(map(same_word, printed_words, shown_words))


def same_word(printed, shown):
    if shown.endswith("..."):
        return printed.startswith(shown.removesuffix("..."))
    try:
        return float(printed) == pytest.approx(float(shown), rel=1e-3, abs=1e-4)
    except ValueError:
        return printed == shown


def run_shell(words, folder):
    """What the command prints. A command that serves until it is stopped prints one line."""
    if words[0] != "wattflock":
        return subprocess.run(words, cwd=folder, stdout=subprocess.PIPE, text=True, check=True).stdout
    if words[1] == "device":
        with command.running(*words[1:], cwd=folder, stdout=subprocess.PIPE) as device:
            return device.stdout.readline()
    written = [folder / words[place + 1] for place, word in enumerate(words) if word in OUTPUT_FLAGS]
    for path in written:
        path.unlink(missing_ok=True)
    printed = command.run(*words[1:], cwd=folder, check=True).stdout
    assert all(path.stat().st_size for path in written)
    return printed


def run_python(code, folder):
    return subprocess.run(
        [sys.executable, "-c", code], cwd=folder, stdout=subprocess.PIPE, text=True, check=True
    ).stdout


def help_example(name):
    paragraphs = [" ".join(text.split()) for text in command.run(*name.split(), "--help").stdout.split("\n\n")]
    (paragraph,) = (text for text in paragraphs if text.startswith("Example: "))
    first, *_ = paragraph.removeprefix("Example: ").split(", or ")
    words = shlex.split(first)
    if any(word.startswith("samples/") for word in words):
        assert any("wattflock samples" in text for text in paragraphs), "it must say where its files come from"
    return words


@pytest.fixture(scope="module")
def samples(tmp_path_factory):
    """The one run of `wattflock samples`, which nearly every guide begins with."""
    folder = tmp_path_factory.mktemp("written")
    printed = run_shell(WRITE_SAMPLES, folder)
    return Samples(folder / "samples", printed)


@pytest.fixture
def with_samples(samples, tmp_path):
    """A folder that holds nothing but the samples."""
    shutil.copytree(samples.folder, tmp_path / "samples")
    return tmp_path


@pytest.mark.parametrize("page", PAGES)
def test_a_guide_prints_what_it_shows(page, samples, tmp_path):
    runnable = [
        example for example in examples(page) if example.language in ("sh", "python") and not example.needs_more
    ]
    assert runnable
    for example in runnable:
        if example.language == "python":
            printed = run_python(example.code, tmp_path)
        elif example.words == WRITE_SAMPLES:
            shutil.copytree(samples.folder, tmp_path / "samples")
            printed = samples.printed
        else:
            printed = run_shell(example.words, tmp_path)
        if example.output is None:
            assert example.words == WRITE_SAMPLES, f"the page must show the output of {example.code}"
        else:
            assert agrees(printed, example.output), f"{example.code}\nprinted:\n{printed}"


@pytest.mark.parametrize("name", COMMANDS)
def test_the_example_in_help_runs(name, with_samples):
    words = help_example(name)
    assert words[: 1 + len(name.split())] == ["wattflock", *name.split()]
    run_by_a_guide = [example.words for example in examples_in("sh") if not example.needs_more]
    if words not in run_by_a_guide:  # the planners are too slow to run twice
        assert run_shell(words, with_samples)


def test_the_example_that_needs_a_controller_lacks_only_its_files(tmp_path):
    (settle,) = (example for example in examples_in("sh") if example.needs_more)
    assert help_example("settle") == settle.words
    (tmp_path / "controller.toml").touch()
    done = command.run(*settle.words[1:], cwd=tmp_path)
    assert done.returncode == 2
    assert "lmp.csv" in done.stderr


def test_the_configs_describe_a_topology(with_samples):
    path = with_samples / "controller.toml"
    nodes = []
    for example in examples_in("toml"):
        path.write_text(example.code)
        config = load_toml(path, ControllerConfig)
        nodes.append(load_topology(config.grid).names[1:])
    assert nodes == [["north", "t1", "t2"], ["t2"]]


def test_the_controller_accepts_the_peak_service():
    (example,) = examples_in("json")
    assert TypeAdapter(Service).validate_json(example.code).kind == "peak"


@pytest.mark.parametrize(
    ("printed", "expected"),
    [
        ("cost  none 100.01; gap 0\ntime 3.2\n", True),
        ("cost  none 101; gap 0\ntime 3.2\n", False),
        ("cost  none unknown; gap 0\ntime 3.2\n", False),
        ("price  none 100; gap 0\ntime 3.2\n", False),
        ("cost  none 100; gap 0\n", False),
    ],
)
def test_only_a_close_output_agrees(printed, expected):
    assert agrees(printed, "cost none 100; gap 0\ntime ...\n") is expected
