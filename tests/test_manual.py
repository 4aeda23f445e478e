"""The decks, commands and links of the README and the manual work in a clone.

A YAML block is a complete deck whose files lie in inputs/, unless its first line marks it (see docs/index.md):
`# Part of inputs/NAME.yaml` quotes from that deck, and `# Add to inputs/NAME.yaml` gives top-level keys to put into it.
"""

import json
import os
import re
import shlex
import shutil
from fnmatch import filter as matching_names
from pathlib import Path

import pytest
import yaml
from click.testing import CliRunner

from xrsolve.cli.main import commands

ROOT = Path(__file__).parents[1]
INPUTS = ROOT / "inputs"
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]

FENCED_BLOCK = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
MARKER = re.compile(r"# (Part of|Add to) inputs/(\S+)\n")
FILE_NAME = re.compile(r"[\w./*-]+\.(yaml|h5|py|json|cif|xyz|fcidump|molden|npz|png)")
PLACEHOLDER = re.compile(r"[A-Z][A-Z0-9]+\.\w+")  # stands for a file of the reader's, as QUEST.json does
OUTPUT_OPTIONS = ("-o", "--molden", "--fcidump", "--hamiltonian")

# These take about a second or less, as do the decks of the manual that have no active space.
QUICK_INPUTS = (
    "be2_curve", "be2_four_roots", "h2_dimer", "h2_trimer", "he2", "he2_cation", "li_he", "psi4_block", "water_he",
)  # fmt: skip


def name_of(page):
    return str(page.relative_to(ROOT))


def fenced_blocks(page, language):
    return [text for tag, text in FENCED_BLOCK.findall(page.read_text()) if tag == language]


def prose_of(page):
    return FENCED_BLOCK.sub("", page.read_text())


each_page = pytest.mark.parametrize("page", PAGES, ids=name_of)
DECK_BLOCKS = [
    pytest.param(block, id=f"{name_of(page)}-{number}")
    for page in PAGES
    for number, block in enumerate(fenced_blocks(page, "yaml"), 1)
]


@pytest.fixture(scope="module")
def inputs_copy(tmp_path_factory):
    """A copy of inputs/, into which a deck of the manual can be saved."""
    return shutil.copytree(INPUTS, tmp_path_factory.mktemp("manual") / "inputs")


@pytest.fixture(autouse=True)
def restored_environment():
    """`xrsolve run` sets the libraries' thread variables, which later tests would inherit."""
    environment = dict(os.environ)
    yield
    os.environ.clear()
    os.environ.update(environment)


def xrsolve_output(*arguments):
    """What a command prints, run in this process. It must succeed."""
    outcome = CliRunner().invoke(commands, list(map(str, arguments)), catch_exceptions=False)
    assert outcome.exit_code == 0, outcome.output
    return outcome.stdout


def assert_is_accepted(deck):
    xrsolve_output("check", deck, "--memory", "8GB")


def assert_converges(deck, folder):
    options = ["--json", "--threads", 1, "--set", "integrals=pyscf", "-o", folder / "result.h5"]
    assert json.loads(xrsolve_output("run", deck, *options))["converged"]


def is_part(part, deck):
    """Whether the deck has every key of the part with the same value. A section may be quoted in part too."""
    if not (isinstance(part, dict) and isinstance(deck, dict)):
        return part == deck
    return all(key in deck and is_part(value, deck[key]) for key, value in part.items())


@pytest.mark.parametrize("deck", sorted(INPUTS.glob("*.yaml")), ids=lambda deck: deck.stem)
def test_each_input_is_accepted(deck):
    assert_is_accepted(deck)


@pytest.mark.parametrize("name", QUICK_INPUTS)
def test_the_quick_inputs_run(name, tmp_path):
    assert_converges(INPUTS / f"{name}.yaml", tmp_path)


@pytest.mark.parametrize("block", DECK_BLOCKS)
def test_each_deck_of_the_manual_is_accepted_and_runs_if_it_is_quick(block, inputs_copy, tmp_path):
    text = block
    marker = MARKER.match(block)
    if marker:
        relation, base_name = marker.groups()
        base = yaml.safe_load((INPUTS / base_name).read_text())
        if relation == "Part of":  # the base deck has its own test
            assert is_part(yaml.safe_load(block), base)
            return
        text = yaml.safe_dump(base | yaml.safe_load(block))
    deck = inputs_copy / "from_the_manual.yaml"
    deck.write_text(text)
    assert_is_accepted(deck)
    if "active_space" not in text:
        assert_converges(deck, tmp_path)


def test_no_deck_hides_in_a_block_of_another_language():
    assert DECK_BLOCKS
    for page in PAGES:
        for language, text in FENCED_BLOCK.findall(page.read_text()):
            assert language == "yaml" or not re.search(r"^(basis|fragments|xr):", text, re.MULTILINE), page


def shell_commands(page):
    """The words of each command on the page, in order: the lines of its shell blocks, and commands within sentences."""
    lines = []
    for match in re.finditer(rf"{FENCED_BLOCK.pattern}|`([^`]+)`", page.read_text(), FENCED_BLOCK.flags):
        language, block, span = match.groups()
        if language == "bash":
            lines += block.splitlines()
        elif span and span.startswith(("xrsolve ", "python ", "make ")):
            lines.append(span)
    split_lines = [shlex.split(line.removeprefix("exec "), comments=True) for line in lines]
    return [words for words in split_lines if words]


def files_written_by(words):
    """The files that a command names as its output, or else the result file that takes its deck's name."""
    named = [word for option, word in zip(words, words[1:]) if option in (*OUTPUT_OPTIONS, ">")]
    if named or words[:2] not in (["xrsolve", "run"], ["xrsolve", "scan"]) or len(words) < 3:
        return named
    return [Path(words[2]).stem + (".0.h5" if "--index" in words else ".h5")]


@each_page
def test_commands_read_only_files_that_exist_by_then(page):
    written = []
    for words in shell_commands(page):
        written += files_written_by(words)
        for word in words:
            if FILE_NAME.fullmatch(word) and not PLACEHOLDER.fullmatch(word):
                is_in_clone = not word.endswith(".h5") and (ROOT / word).exists()  # results may lie about, untracked
                assert is_in_clone or matching_names(written, word), shlex.join(words)


@each_page
def test_commands_have_only_options_and_targets_that_exist(page):
    targets = re.findall(r"^([\w-]+):", (ROOT / "Makefile").read_text(), re.MULTILINE)
    for program, *arguments in shell_commands(page):
        if program == "make":
            assert set(arguments) <= set(targets)
        elif program == "xrsolve":
            options = {option for parameter in commands.commands[arguments[0]].params for option in parameter.opts}
            assert {word for word in arguments if word.startswith("-")} <= options, arguments


@each_page
def test_named_inputs_and_scripts_exist(page):
    for path in re.findall(r"(?<![\w/])(?:inputs|benchmarks|examples)/[\w-]+\.\w+", page.read_text()):
        assert (ROOT / path).exists() or PLACEHOLDER.fullmatch(Path(path).name), path


def anchors_of(page):
    """The anchors that GitHub gives the page's headings: lower case, without punctuation, and hyphens for spaces."""
    headings = re.findall(r"^#+ (.*)$", prose_of(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def links_of(page):
    """The file and the anchor of each relative link and picture."""
    for target in re.findall(r"\]\((?!\w+:)([^)\s]+)\)", prose_of(page)):
        path, _, anchor = target.partition("#")
        yield (page.parent / path).resolve() if path else page, anchor


@each_page
def test_links_resolve(page):
    for file, anchor in links_of(page):
        assert file.exists(), file
        assert not anchor or anchor in anchors_of(file), f"{file}#{anchor}"


def test_the_index_lists_every_page():
    index = ROOT / "docs/index.md"
    assert {page.resolve() for page in PAGES if page != index} <= {file for file, _ in links_of(index)}
