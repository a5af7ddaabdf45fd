"""The page, the dashboard and the wording."""

import io
import re
import sys
import warnings
from html.parser import HTMLParser

import pandas as pd
import pytest
import torch
from tensorboard.backend.event_processing.data_provider import MultiplexerDataProvider
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.backend.event_processing.plugin_event_multiplexer import EventMultiplexer
from tensorboard.context import RequestContext
from tensorboard.plugins.base_plugin import TBContext
from tensorboard.plugins.hparams.backend_context import Context

import ctrsq
from ctrsq.cli import messages
from ctrsq.reports import fonts, page, plots, terminal, wording
from ctrsq.reports.csv_file import write_csv
from ctrsq.reports.tensorboard import Dashboard
from ctrsq.runs.job import Job
from ctrsq.runs.loop import run_job

pytestmark = [
    pytest.mark.filterwarnings("ignore::ctrsq.errors.CtrsqWarning"),
    pytest.mark.usefixtures("quick_scoring"),
]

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


def test_hparams_has_a_column_for_the_keys_of_every_run(tmp_path):
    trainer = ctrsq.Settings(iterations=1, paths=16)
    for name, risk in (("mv", ctrsq.MeanVariance()), ("power", ctrsq.Power())):
        job = Job(ctrsq.Portfolio(min_weight=0, steps=1), risk, trainer=trainer, eval_paths=64)
        run_job(job, listeners=[Dashboard(tmp_path / name)])
    runs = EventMultiplexer().AddRunsFromDirectory(str(tmp_path)).Reload()
    tab = Context(TBContext(data_provider=MultiplexerDataProvider(runs, str(tmp_path))))
    request = RequestContext()
    table = tab.experiment_from_metadata(request, "", True, tab.hparams_metadata(request, ""), [])
    assert {"oce.alpha", "oce.gamma"} <= {column.name for column in table.hparam_infos}
    assert "final/objective" in {column.name.tag for column in table.metric_infos}


@pytest.mark.parametrize(
    ("encoding", "name", "shown"),
    [
        ("utf-8", "a\x1b[2J\x9b\r\u202eb", r"a\x1b[2J\x9b\r\u202eb"),
        ("utf-8", "トヨタ ±", "トヨタ ±"),
        ("cp1252", "トé ±", r"\u30c8é ±"),
        ("ascii", "1\u00a0± 2", "1 +/- 2"),
    ],
)
def test_any_name_can_be_printed_and_none_steers_the_terminal(encoding, name, shown, monkeypatch):
    stream = io.TextIOWrapper(io.BytesIO(), encoding)
    monkeypatch.setattr(sys, "stdout", stream)
    monkeypatch.setattr(sys, "stderr", stream)
    terminal.say(name)
    terminal.print_table([name], [[name]])
    messages.tell(name)
    assert stream.buffer.getvalue().decode(encoding).count(shown) == 4


def drawn(name):
    with plots.figure(size=(2, 1)) as (drawing, (ax,)):
        ax.set_title(name)
        plots.png(drawing)
        return ax.get_title("left")


def test_a_name_is_drawn_in_a_font_that_has_it():
    with warnings.catch_warnings(action="error"):
        assert drawn("\u210a") == "\u210a"  # of matplotlib's own fonts, the default lacks it


def test_a_name_that_no_font_has_is_spelled_out_with_a_warning(monkeypatch):
    monkeypatch.setattr(fonts, "_family_with", lambda character: None)
    with pytest.warns(ctrsq.CtrsqWarning, match="No installed font has 株") as caught:
        assert drawn("A株\x1b") == r"A\u682a\x1b"
    assert len(caught) == 1


def test_a_failed_plot_costs_nothing_else(tmp_path, monkeypatch):
    monkeypatch.setattr("ctrsq.reports.plots.figure", None)
    with pytest.warns(ctrsq.CtrsqWarning, match="could not be made, but the results are kept"):
        result = train(ctrsq.Portfolio(steps=2), run_dir=tmp_path)
    assert (tmp_path / "summary.json").exists()
    assert "Settings" in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert ctrsq.load(tmp_path).value == result.policy.value


def test_a_control_character_reaches_no_file(tmp_path):
    name = "A\x1b[31mB"
    write_csv(tmp_path / "table.csv", pd.DataFrame({name: [1]}))
    page.write_page(tmp_path / "page.html", name, [page.table([name], [[name]])])
    for file in tmp_path.iterdir():
        assert "\x1b" not in file.read_text() and r"A\x1b[31mB" in file.read_text()
