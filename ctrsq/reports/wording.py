"""A summary in words and table cells, the same in the terminal and on the page."""

import math

from ctrsq.evaluation.gap_estimate import Estimate
from ctrsq.reports import retirement_words
from ctrsq.runs.verdict import is_large
from ctrsq.storage import Summary

LABELS = {
    "learned": "learned",
    "best_constant": "best constant action",
    "equal_weight": "equal weights in all holdings",
    "optimum": "optimum",
    "four_percent_rule": "4% rule",
    "whalley_wilmott": "Whalley-Wilmott band",
    "avellaneda_stoikov": "Avellaneda-Stoikov quotes",
}
SCORE_COLUMNS = ["policy", "objective", "mean", "std"]
MODEL_ONLY = (
    "Scores under the env's own drift and diffusion, which played no part in learning. "
    "They say nothing about the logged system unless that model is right."
)


def number(value: float | None, digits: int = 5) -> str:
    if value is None or not math.isfinite(value):
        return "n/a"
    return f"{value:,.0f}" if 10**digits <= abs(value) < 1e12 else f"{value:.{digits}g}"


def with_error(value: float | None, error: float | None) -> str:
    """The value to the second digit of its error.

    >>> with_error(1.457364, 0.00213), with_error(104321.7, 250.0), with_error(1.457364, 0.0)
    ('1.4574 ± 0.0021', '104,322 ± 250', '1.457364')
    """
    if value is None or not error or not math.isfinite(error) or error < 1e-9 * abs(value):
        return number(value, 7)
    places = max(0, 1 - math.floor(math.log10(error)))
    if places > 9 or max(abs(value), error) >= 1e12:
        return f"{value:.5g} ± {error:.2g}"
    return f"{value:,.{places}f} ± {error:,.{places}f}"


def headline(summary: Summary) -> str:
    return f"{summary['env']} under {summary['risk']}, {summary['model']} model"


def simulated(summary: Summary) -> Summary:
    """The figures that come from the env's model. With a log they stand apart, or are absent."""
    if "under_env_model" in summary:
        return summary["under_env_model"] or {"policies": {}}
    return summary


def label(name: str, figures: Summary) -> str:
    bound = name == "optimum" and figures.get("reference_is_bound")
    return "reference" if bound else LABELS.get(name, name.replace("_", " "))


def score_rows(figures: Summary) -> list[list[str]]:
    return [
        [
            label(name, figures),
            with_error(score["objective"], score["objective_se"]),
            number(score["mean"]),
            number(score["std"], 4),
        ]
        for name, score in figures["policies"].items()
    ]


def score_notes(figures: Summary) -> list[str]:
    """What the table of scores shows, and how the policy compares."""
    if not figures["policies"]:
        return [figures["scoring_error"]] if figures.get("scoring_error") else []
    notes = [f"All on the same {figures['eval_paths']:,} fresh paths; ± is one standard error."]
    if "neutral" in figures:
        notes.append(
            "The objective includes the mean neutral reward, which for the learned policy is "
            f"{number(figures['neutral'])}. The mean and std are those of the outcome without it."
        )
    if figures["gap"] is None:
        notes.append("No reference solution is known for this problem.")
    else:
        gap, error = figures["gap"], figures["gap_se"]
        size = with_error(gap, error) if error else f"{gap:.2g} (exact)"
        target = label("optimum", figures)
        notes.append(
            f"Gap to the {target}: {size}. It is measured directly, and not from the objectives "
            f"above. The {target} is {number(figures['reference'], 7)}, "
            f"by {figures['reference_method']}."
            + (" A policy can do better than this." if figures["reference_is_bound"] else "")
        )
    notes += _gap_estimate_notes(figures)
    if figures["advantage"] is not None:
        lead = with_error(figures["advantage"], figures["advantage_se"])
        notes.append(f"Lead over the best constant action, path by path: {lead}.")
    return notes + _price_notes(figures) + retirement_words.notes(figures)


def _price_notes(figures: Summary) -> list[str]:
    if "price" not in figures:
        return []
    neutral = with_error(figures["risk_neutral_price"], figures["risk_neutral_price_se"])
    price = with_error(figures["price"], figures["price_se"])
    if figures["price"] is None:
        note = "There is no price, as a premium does not simply add to this measure."
    elif figures["price_is_indifference"]:
        note = f"The indifference price, which is minus the objective, is {price}."
    else:
        note = (
            f"The price at which the whole position breaks even under this measure is {price}. "
            "It counts what you would gain or lose in the stock without the option too: for the "
            "indifference price, subtract the price of a run with env.quantity=0."
        )
    return [f"{note} The risk-neutral price is {neutral}."]


def _gap_estimate_notes(figures: Summary) -> list[str]:
    if figures.get("gap_estimate") is None:  # a stored summary may lack the field
        return []
    gap, error, most = (figures[f"gap_{key}"] for key in ("estimate", "estimate_se", "tolerance"))
    note = f"Estimated gap, from trying other actions: {with_error(gap, error)}."
    if error > most and not is_large(Estimate(gap, error), most):
        return [f"{note} That is too noisy to show a gap of {number(most, 2)}, the tolerance."]
    return [f"{note} A converged run may fall short by {number(most, 2)}."]


def training_notes(summary: Summary) -> list[str]:
    return [
        *_log_notes(summary),
        f"The learner's own estimates: value {number(summary['value'], 6)}, "
        f"budget {number(summary['budget'], 6)}.",
        *_entropy_notes(summary),
        *_martingale_notes(summary),
        f"Trained on {summary['episodes']:,} episodes, in {summary['iterations']:,} iterations "
        f"and {summary['train_seconds']:.1f} s.",
    ]


def _log_notes(summary: Summary) -> list[str]:
    if "log" not in summary:
        return []
    log = summary["log"]
    episodes = f"the log's {log['episodes']:,} episodes"
    if log.get("route") == "fitted":  # a stored summary may lack the newer fields
        notes = [
            f"Learned from transitions that were fitted to {episodes}. The policy's actions lie "
            f"{log['distance']:.1f} of the logging policy's standard deviations from its mean."
        ]
    else:
        notes = [f"Learned by the direct route, from single steps of {episodes}."]
    if summary["objective"] is None:
        return notes
    basis = f"{log['held_out']:,} held-out episodes" if log["held_out"] else "all of them"
    estimate = with_error(summary["objective"], summary["objective_se"])
    notes.append(
        f"Off-policy estimate of the objective, from {basis}: {estimate} (one standard error)."
    )
    if log.get("improvement") is not None:
        lead, logging = (
            with_error(log[key], log[f"{key}_se"]) for key in ("improvement", "logging_objective")
        )
        notes.append(f"Lead over the logging policy: {lead}. That policy scores {logging}.")
    return notes


def _entropy_notes(summary: Summary) -> list[str]:
    if not summary.get("entropy"):
        return []
    exact = summary["soft_reference"]
    return [
        f"That value is the sampling policy's, with its entropy at temperature "
        f"{summary['entropy']:g}{'' if exact is None else f' (exactly {number(exact, 6)})'}. "
        "Objectives and gaps are the greedy policy's, with no entropy."
    ]


def _martingale_notes(summary: Summary) -> list[str]:
    if not (test := summary.get("martingale")):
        return []
    paths = "logged episodes" if "log" in summary else "fresh paths"
    return [
        f"Martingale test of {test['conditions']} conditions on {test['episodes']:,} {paths}: "
        f"p = {number(test['p_value'], 2)}. The largest drift over an episode is "
        f"{with_error(test['drift'], test['drift_se'])}, in the outcome's units."
    ]


def verdict(summary: Summary) -> str:
    return "Converged." if summary["converged"] else "NOT CONVERGED: do not take this as solved."
