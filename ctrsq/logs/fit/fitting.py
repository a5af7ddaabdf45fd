"""A log's transitions, as a chain of regressions.

Each rate, Δxᵢ/Δt or the reward, has a mean and a variance that depend on time, state and action.
Its mean may also depend on the noisy rates before it in the chain. That carries the correlations,
and it fits exactly what only passes on another's noise, as a trader's gains pass on a price's.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ctrsq.envs import Env
from ctrsq.logs.fit.network import train_network
from ctrsq.logs.fit.regression import EXACT, BayesianRegression, regress
from ctrsq.logs.fit.rows import Rows
from ctrsq.logs.fit.terms import SAMPLE, Terms, crossed

REWEIGHTINGS = 2  # where the variance is not constant
LEAST_VARIANCE = 0.02  # that a row's weight assumes, as a share of the mean
LEAST_ROUGH_VARIANCE = 0.4  # where the mean needs the network, and so is never exact
MISFIT = 1e-4  # of a sum of squares; what a network leaves below this is not taken for noise
LOUD = 0.05  # likewise
MOST_STILL = 0.2  # of the steps, in which a rate that is not taken to jump may be 0
MOST_EXPOSURES = 48  # products of an earlier rate and an input


class Link(NamedTuple):
    """The regressions for one rate."""

    rate: int
    parents: list[int]  # the rates on which its mean may depend
    mean: BayesianRegression
    variance: BayesianRegression | None  # over a unit of time; None where the mean is exact

    @property
    def loud(self) -> bool:
        """Whether the residuals are too large to be mere misfit, and so show the noise itself."""
        return self.variance is not None and self.mean.unexplained > LOUD


@dataclass(frozen=True)
class TransitionFit:
    terms: Terms
    links: list[Link]
    rows: Rows
    episode: Tensor  # [N], of each row

    @property
    def regressions(self) -> list[BayesianRegression]:
        """The means, and then the variances, each in the order of the chain."""
        variances = [link.variance for link in self.links if link.variance is not None]
        return [*(link.mean for link in self.links), *variances]

    @property
    def rests_on_network(self) -> bool:
        """Whether some noisy rate's mean needs it."""
        return any(link.loud and "network" in link.mean.groups for link in self.links)

    @property
    def has_pure_jumps(self) -> bool:
        """Whether some noisy rate is often exactly 0, which no shifted and scaled noise can be."""
        loud = [link.rate for link in self.links if link.loud]
        return bool(((self.rows.rates[:, loud] == 0).double().mean(0) > MOST_STILL).any())

    def autocorrelation(self) -> float:
        """The largest between a noisy rate's successive residuals that is clearly not 0, or 0."""
        found, within = [0.0], self.episode.diff() == 0
        for link in filter(lambda link: link.loud, self.links):
            shocks = link.mean.residuals * link.mean.weights.sqrt()
            products = (shocks[1:] * shocks[:-1])[within]
            if products.sum().abs() > 4 * products.norm():
                found.append(float(products.mean() / shocks.square().mean()))
        return max(found, key=abs)


@torch.no_grad()
def fit_transitions(env: Env, rows: Rows, episode: Tensor) -> TransitionFit:
    """The network is trained only if its random features show that there is something to learn."""
    terms = Terms(env, rows)
    order = _order(terms, rows.at(rows.sample(SAMPLE)))
    fit = TransitionFit(terms, _chain(terms, rows, order), rows, episode)
    trained = train_network(terms, rows, episode, _to_train(fit))
    return (
        fit
        if trained is terms
        else TransitionFit(trained, _chain(trained, rows, order), rows, episode)
    )


def _to_train(fit: TransitionFit) -> list[BayesianRegression]:
    """Where the network has yet to learn a mean, the variance is largely that mean's misfit."""
    regressions = [
        link.mean if "network" in link.mean.groups else link.variance for link in fit.links
    ]
    return [each for each in regressions if each is not None]


def _order(terms: Terms, rows: Rows) -> list[int]:
    """By the kurtosis of what the terms leave: a multiple of a noise has more than the noise."""
    root = rows.dt.sqrt()[:, None]
    design, rates = terms(rows) * root, rows.rates * root
    residuals = rates - design @ torch.linalg.lstsq(design, rates, driver="gelsd").solution
    kurtosis = (residuals**4).mean(0) / (residuals**2).mean(0) ** 2
    return kurtosis.nan_to_num(torch.inf).argsort(stable=True).tolist()


def _chain(terms: Terms, rows: Rows, order: list[int]) -> list[Link]:
    links: list[Link] = []
    for rate in order:
        parents = [link.rate for link in links if link.variance is not None]
        links.append(_link(terms, rows, rate, parents))
    return links


def _link(terms: Terms, rows: Rows, rate: int, parents: list[int]) -> Link:
    """The mean and the variance in turn, each weighted by the last variance."""
    groups, end = dict(terms.groups), terms.count + len(parents)
    exposed = 0 < len(parents) * terms.size <= MOST_EXPOSURES
    if parents:
        groups["parents"] = slice(terms.count, end)
    if exposed:
        groups["exposures"] = slice(end, end + len(parents) * terms.size)
    design, assumed = partial(_design, terms, parents, exposed), torch.ones_like(rows.dt)
    target = rows.rates[:, rate]
    barred: list[str] = []
    for turn in range(1 + REWEIGHTINGS):
        mean = regress(design, groups, rows, target, rows.dt / assumed, barred)
        if "network" in mean.groups and rate < rows.x.shape[1] and not barred:
            # Terms that only patch a curve add noise, and they send states to infinity.
            barred = ["products", "kinks", *["exposures"] * (mean.unexplained > LOUD)]
            mean = regress(design, groups, rows, target, rows.dt / assumed, barred)
        if mean.unexplained <= (MISFIT if "network" in mean.groups else EXACT):
            return Link(rate, parents, mean, None)
        squares = mean.residuals**2 * rows.dt
        variance = regress(terms, terms.groups, rows, squares, assumed**-2)
        if not turn and set(variance.groups) <= {"constant"}:
            break
        if (rough := "network" in mean.groups) and turn:
            break  # finer weights would only follow its misfit
        found = (squares - variance.residuals) / squares.mean()
        found = found.clamp(min=LEAST_ROUGH_VARIANCE if rough else LEAST_VARIANCE)
        assumed = assumed.lerp(found, 0.8)  # part of the way, as a poor fit may be far too low
    return Link(rate, parents, mean, variance)


def _design(terms: Terms, parents: list[int], exposed: bool, rows: Rows) -> Tensor:
    earlier = rows.rates[:, parents]
    exposures = [crossed(earlier, terms.bounded_inputs(rows))] if exposed else []
    return torch.cat([terms(rows), earlier, *exposures], 1)
