"""The docs' examples run, their links lead somewhere, and every key and name is explained."""

import doctest
import inspect
import re
import sys
from importlib import import_module
from pathlib import Path

import pytest
import yaml

import ctrsq
from ctrsq.benchmarks import gallery
from ctrsq.learning import Learner
from ctrsq.references import find_reference

pytestmark = [
    pytest.mark.filterwarnings("ignore::ctrsq.errors.CtrsqWarning"),
    pytest.mark.usefixtures("short_reports"),
]

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
TEXTS = {page: page.read_text(encoding="utf-8") for page in PAGES}
BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
WITH_DOCTESTS = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts)
    for path in sorted((ROOT / "ctrsq").rglob("*.py"))
    if ">>> " in path.read_text(encoding="utf-8")
]

MOST_ITERATIONS = 8


@pytest.fixture(autouse=True)
def short_training(tmp_path, monkeypatch):
    """Examples show the defaults, but stop early here. Other tests train to the end."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", sys.path.copy())
    last = property(lambda learner: learner.settings.iterations or MOST_ITERATIONS)
    monkeypatch.setattr(Learner, "last_iteration", last)
    monkeypatch.setattr("ctrsq.runs.retries.deserves_another", lambda run, summary: False)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if BLOCK.search(TEXTS[page])], ids=lambda page: page.name
)
def test_a_pages_python_runs_in_order(page):
    namespace = {"__name__": "__main__"}
    for block in BLOCK.finditer(TEXTS[page]):
        lines_before = "\n" * TEXTS[page].count("\n", 0, block.start(1))
        exec(compile(lines_before + block[1], page, "exec"), namespace)
    if page.name == "own-networks.md":  # its own loop must really learn
        best = find_reference(namespace["env"], namespace["risk"]).value
        assert namespace["score"] == pytest.approx(best, abs=0.02)


@pytest.mark.parametrize("module", WITH_DOCTESTS)
def test_a_modules_examples_give_what_they_show(module):
    failed, attempted = doctest.testmod(import_module(module), optionflags=doctest.ELLIPSIS)
    assert attempted and not failed


def test_links_lead_to_files():
    broken = [
        f"{page.name}: {target}"
        for page, text in TEXTS.items()
        for target in re.findall(r"\]\((?!\w+:)([^)#\s]+)", re.sub(r"(?s)```.*?```", "", text))
        if not (page.parent / target).exists()
    ]
    assert not broken


def test_the_source_files_that_the_docs_name_exist():
    named = set(re.findall(r"`(\w+/[\w/]+\.py)`", "\n".join(TEXTS.values())))
    found = {name for name in named if (ROOT / name).exists() or (ROOT / "ctrsq" / name).exists()}
    assert named and named == found


def test_every_choice_and_key_is_in_the_docs():
    code = " ".join(re.findall(r"`([^`\n]+)`", "\n".join(TEXTS.values())))
    words, missing = set(re.findall(r"\w+", code)), []
    for path in (ROOT / "configs").rglob("*.yaml"):
        keys = set(yaml.safe_load(path.read_text(encoding="utf-8"))) - {"defaults"}
        missing += [f"{path.name}: {key}" for key in (keys | {path.stem}) - words]
    assert not missing


@pytest.mark.parametrize("name", ctrsq.__all__)
def test_the_reference_gives_a_public_names_arguments_and_an_example(name):
    assert any(f"::: ctrsq.{name}\n" in text for text in TEXTS.values())
    thing = getattr(ctrsq, name)
    assert ">>> " in thing.__doc__
    is_error = inspect.isclass(thing) and issubclass(thing, Exception)
    arguments = set() if is_error else set(inspect.signature(thing).parameters)
    explained = set(re.findall(r"^ +\**(\w+): ", thing.__doc__, re.MULTILINE))
    assert not {argument for argument in arguments - explained if argument[0] != "_"}


def test_the_gallery_gives_the_command_behind_each_envs_picture():
    page = TEXTS[ROOT / "docs" / "gallery.md"]
    for name in (path.stem for path in (ROOT / "configs" / "env").glob("*.yaml")):
        assert f"ctrsq {' '.join(gallery.arguments(name))}\n" in page
        assert f"images/gallery-{name}.png" in page


def test_the_gallery_draws_the_policy_that_it_is_given():
    example, env = gallery.EXAMPLES["lq"], ctrsq.LinearQuadratic(steps=2)
    still, steering = (lambda state: 0 * state.x), (lambda state: -state.x)
    one, other = (gallery.picture(example, env, policy, still) for policy in (still, steering))
    assert one.startswith(b"\x89PNG") and one != other
