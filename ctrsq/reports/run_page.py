"""report.html. A section is a function from (run, scores, summary) to pieces of HTML."""

from pathlib import Path

from ctrsq.evaluation.scoring import Score
from ctrsq.reports import page, wording
from ctrsq.runs.events import Listener, Run
from ctrsq.runs.monitor import entries, true_parameters
from ctrsq.storage import Summary

Scores = dict[str, Score]


class Report(Listener):
    def __init__(self, path: Path) -> None:
        self.path = path

    def scored(self, run: Run, scores: Scores, summary: Summary) -> None:
        title, parts = wording.headline(summary), list[str]()
        with page.dispensable(f"A part of {self.path}"):
            from ctrsq.reports.sections import env_opening

            title, parts = env_opening(run.job.env, run, summary) or (title, parts)
        for section in SECTIONS:
            with page.dispensable(f"A part of {self.path}"):
                parts += section(run, scores, summary)
        page.write_page(self.path, title, parts)


def _result(run: Run, scores: Scores, summary: Summary) -> list[str]:
    parts = [page.notice(wording.verdict(summary), summary["doubts"], good=summary["converged"])]
    figures = wording.simulated(summary)
    if figures["policies"]:
        if figures is not summary:
            parts.append(page.paragraph(wording.MODEL_ONLY))
        parts.append(page.table(wording.SCORE_COLUMNS, wording.score_rows(figures)))
    notes = wording.score_notes(figures) + wording.training_notes(summary)
    return parts + [page.paragraph(note) for note in notes]


def _env(run: Run, scores: Scores, summary: Summary) -> list[str]:
    from ctrsq.reports.sections import env_section

    return env_section(run.job.env, run, scores, summary)


def _learning(run: Run, scores: Scores, summary: Summary) -> list[str]:
    from ctrsq.reports.run_plots import learning_curve

    caption = "The learning curve."
    if run.log is None:
        caption += " The dots are quick scores of the greedy policy; the last is the final score."
    return [page.heading("Learning"), page.image(learning_curve(run, summary), caption)]


def _outcomes(run: Run, scores: Scores, summary: Summary) -> list[str]:
    from ctrsq.reports.run_plots import outcome_distribution

    if not scores:
        return []
    picture = outcome_distribution(run, scores, wording.simulated(summary))
    caption = "Each policy's outcome on fresh paths" + " of the env's model" * (run.log is not None)
    return [page.heading("Outcomes"), page.image(picture, f"{caption}.")]


def _policy(run: Run, scores: Scores, summary: Summary) -> list[str]:
    from ctrsq.reports.policy_plot import policy_picture

    picture, caption = policy_picture(run, simulate=bool(scores))
    return [page.heading("Policy"), page.image(picture, caption)]


def _parameters(run: Run, scores: Scores, summary: Summary) -> list[str]:
    learned, truths = entries(run.learner.parameters()), true_parameters(run)
    if not learned:
        return []
    columns = {"learned": learned} | ({"true": truths} if truths else {})
    rows = [[name, *(wording.number(each[name]) for each in columns.values())] for name in learned]
    return [page.heading("Parameters"), page.table(["parameter", *columns], rows)]


def _settings(run: Run, scores: Scores, summary: Summary) -> list[str]:
    rows = [[key, "null" if item is None else str(item)] for key, item in run.description.items()]
    return [page.heading("Settings"), page.table(["key", "value"], rows, labels=2)]


SECTIONS = (_result, _env, _learning, _outcomes, _policy, _parameters, _settings)
