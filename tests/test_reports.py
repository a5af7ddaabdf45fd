"""The page, the dashboard and the wording."""

import re
from html.parser import HTMLParser

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import ctrsq
from ctrsq.reports import terminal, wording

pytestmark = pytest.mark.filterwarnings("ignore::ctrsq.errors.CtrsqWarning")

HOSTILE = "<script>$\\oops$</script>"


class Tags(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.found = []
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.found.append((tag, dict(attributes)))


class Swarm(ctrsq.Env):
    def drift(self, t, x, a):
        return torch.cat([a, a], 1)

    def diffusion(self, t, x, a):
        return torch.diag_embed(torch.full_like(x, 0.2))

    def reward(self, t, x, a):
        return -x.square().sum(1) - a.square().sum(1)


def train(env, iterations=2, **where):
    trainer = ctrsq.Settings(iterations=iterations, paths=16)
    return ctrsq.train(env, ctrsq.MeanVariance(), trainer=trainer, eval_paths=256, **where)


def page_of(result):
    text = (result.folder / "report.html").read_text()
    tags = Tags(text).found
    assert not {"script", "link"} & {tag for tag, _ in tags}
    sources = [attributes["src"] for _, attributes in tags if "src" in attributes]
    assert len(sources) >= 3 and all(source.startswith("data:image/png") for source in sources)
    return text


@pytest.fixture(scope="module")
def resumed(tmp_path_factory):
    env, folder = ctrsq.Portfolio(steps=5), tmp_path_factory.mktemp("report")
    env.holdings = [HOSTILE, "$x"]
    train(env, 2, run_dir=folder)
    return train(env, 4, resume=folder)


def test_the_page_is_self_contained_and_gives_the_verdict(resumed):
    text = page_of(resumed)
    summary = resumed.summary
    assert wording.with_error(summary["objective"], summary["objective_se"]) in text
    assert "NOT CONVERGED" in text and summary["doubts"][0] in text and "P_nl" in text


def test_the_page_suits_a_users_env_and_escapes_their_text(tmp_path):
    env = Swarm([1.0] * 4, 1.0, 3, actions=ctrsq.Box([-1.0] * 2, [1.0] * 2))
    env.label = HOSTILE
    text = page_of(train(env, run_dir=tmp_path))
    assert "No reference solution" in text and "&lt;script&gt;" in text


def test_the_dashboard_shows_each_step_once_after_a_resume(resumed):
    assert all(path.is_file() for path in (resumed.folder / "tensorboard").iterdir())
    events = EventAccumulator(str(resumed.folder / "tensorboard")).Reload()
    assert [event.step for event in events.Scalars("budget/learned")] == [0, 1, 2, 3, 4]
    assert [event.step for event in events.Scalars("objective/gap")] == [0, 1, 2, 4]
    assert events.Scalars("final/gap")[0].value == pytest.approx(resumed.summary["gap"])
    assert events.Scalars("parameters/P_x/true")[0].value == pytest.approx(0.1910, abs=1e-4)
    tags = events.Tags()["scalars"]
    assert sum(bool(re.fullmatch("parameters/.*/(learned|true)", tag)) for tag in tags) == 16
    assert {"martingale/residual_rms", "throughput/episodes_per_second"} <= set(tags)
    assert b"oce.alpha" in b"".join(events.PluginTagToContent("hparams").values())


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (-0.24960, 0.00092, "-0.24960 ± 0.00092"),
        (145736.4, 1300.0, "145,736 ± 1,300"),
        (1.05, 1e-17, "1.05"),
        (3e-12, 1e-12, "3e-12 ± 1e-12"),
        (None, None, "n/a"),
    ],
)
def test_a_figure_is_as_precise_as_its_error(value, error, text):
    assert wording.with_error(value, error) == text


def test_the_terminal_reads_no_markup(capsys):
    terminal.print_table(["[bold]name"], [["[/red] :smile:"]])
    out = capsys.readouterr().out
    assert "[bold]name" in out and "[/red] :smile:" in out
