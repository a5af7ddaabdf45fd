"""Imports run one way, and heavy libraries load only when they are needed."""

import ast
import subprocess
import sys
from collections import Counter, defaultdict
from graphlib import TopologicalSorter
from importlib import import_module
from pathlib import Path

import pytest

import ctrsq
from ctrsq.runs.job import Job
from ctrsq.runs.loop import run_job

PACKAGE = Path(ctrsq.__file__).parent
# A part may import itself and the layers after its own.
LAYERS = [
    ["__main__"],
    ["cli"],
    ["benchmarks"],
    ["__init__", "api", "gym"],
    ["paper", "backtesting", "frontiers"],
    ["reports"],
    ["allocation", "market"],
    ["runs"],
    ["logs"],
    ["evaluation"],
    ["references"],
    ["learning"],
    ["models"],
    ["rollout"],
    ["envs", "risk"],
    ["reading"],
    ["checks", "specs", "storage"],
    ["errors"],
]
DEPTH = {part: depth for depth, layer in enumerate(LAYERS) for part in layer}
MOVED = {PACKAGE / "rollout" / "log_file.py"}  # released paths, which only point to a new home


def imports():
    """Each file's part, and every dotted name that it imports, at any depth of the file."""
    for path in set(PACKAGE.rglob("*.py")) - MOVED:
        part = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from ((path, part, alias.name) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                assert not node.level, f"{path} has a relative import"
                yield from ((path, part, f"{node.module}.{alias.name}") for alias in node.names)


def test_imports_run_one_way():
    upward = []
    for path, part, name in imports():
        root, target = [*name.split("."), "__init__"][:2]
        depth = DEPTH.get(target, DEPTH["__init__"])
        if root == "ctrsq" and target != part and depth <= DEPTH[part]:
            upward.append(f"{path.relative_to(PACKAGE)} imports {name}")
    assert not upward


def test_no_modules_import_each_other_in_a_circle():
    def module(path):
        parts = path.relative_to(PACKAGE.parent).with_suffix("").parts
        return ".".join(parts).removesuffix(".__init__")

    modules, needs = set(map(module, PACKAGE.rglob("*.py"))), defaultdict(set)
    for path, _, name in imports():
        needs[module(path)].add(name if name in modules else name.rpartition(".")[0])
    assert len(list(TopologicalSorter(needs).static_order())) > len(modules) / 2


def test_a_class_name_has_one_meaning():
    names = Counter(
        node.name
        for path in PACKAGE.rglob("*.py")
        for node in ast.parse(path.read_text(encoding="utf-8")).body
        if isinstance(node, ast.ClassDef) and not node.name.startswith("_")
    )
    assert not [name for name, count in names.items() if count > 1]


@pytest.mark.parametrize(
    "path",
    [
        *(f"models.{name}" for name in ("MLP", "Generic", "Structured", "Printed", "Layer")),
        *(f"rollout.log_file.{name}" for name in ("read_log", "write_log", "Log")),
        "gym.GymEnv",
        "rollout.Simulator",
        "rollout.compiled.CompiledSimulator",
        "market.prices.periods_per_year",
    ],
)
def test_a_released_path_still_leads_somewhere(path):
    module, _, name = f"ctrsq.{path}".rpartition(".")
    assert callable(getattr(import_module(module), name))


def test_only_the_command_line_knows_hydra():
    knowing = {part for _, part, name in imports() if name.startswith(("hydra", "omegaconf"))}
    assert knowing == {"cli"}


def test_every_public_name_exists():
    assert all(getattr(ctrsq, name).__name__ == name for name in ctrsq.__all__)
    with pytest.raises(AttributeError):
        _ = ctrsq.absent


def test_loading_a_policy_needs_no_heavy_library(tmp_path, quick_scoring):
    trainer = ctrsq.Settings(iterations=1, paths=16)
    job = Job(ctrsq.Portfolio(steps=2), ctrsq.MeanVariance(), trainer=trainer, eval_paths=64)
    with pytest.warns(ctrsq.CtrsqWarning):
        run_job(job, tmp_path)
    program = (
        "import sys, ctrsq; ctrsq.load(sys.argv[1]).act(0, [[1.0]]);"
        "print(*{name.partition('.')[0] for name in sys.modules})"
    )
    loaded = subprocess.check_output([sys.executable, "-c", program, tmp_path], text=True).split()
    heavy = {"hydra", "omegaconf", "pandas", "scipy", "sklearn", "matplotlib", "tensorboard"}
    assert "torch" in loaded and not heavy & set(loaded)
