"""A log's transitions, as a chain of regressions.

Each rate, Δxᵢ/Δt or the reward, has a mean and a variance that depend on time, state and action.
Its mean may also depend on the noisy rates before it in the chain. That carries the correlations,
and it fits exactly what only passes on another's noise, as a trader's gains pass on a price's.

The coefficient of an earlier rate may vary with the inputs, and is then called an exposure. Beside
a curved drift, exposures are to the earlier rates' noise alone. They then fit a correlation that
varies with the state, and leave the drift as it is.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ctrsq.envs import Env
from ctrsq.logs.fit.network import MOST_ROWS, train_network
from ctrsq.logs.fit.regression import EXACT, BayesianRegression, regress
from ctrsq.logs.fit.ridges import pursue
from ctrsq.logs.fit.rows import Rows
from ctrsq.logs.fit.terms import SAMPLE, Terms, crossed

REWEIGHTINGS = 2  # where the variance is not constant
LEAST_VARIANCE = 0.02  # that a row's weight assumes, as a share of the mean
LEAST_ROUGH_VARIANCE = 0.4  # where the mean needs the network, and so is never exact
MISFIT = 1e-4  # of a sum of squares; what a network leaves below this is not taken for noise
LOUD = 0.05  # likewise
MOST_STILL = 0.2  # of the steps, in which a rate that is not taken to jump may be 0
MOST_EXPOSURES = 48  # products of an earlier rate and an input
CURVES = {"ridges", "network"}  # the groups of terms that are themselves fitted


class Link(NamedTuple):
    """The regressions for one rate."""

    rate: int
    parents: list[int]  # the rates on which its mean may depend
    centred: bool  # whether its exposures are to the parents' noise alone, or to their whole rates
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
    def is_curved(self) -> bool:
        """Whether some noisy rate's mean needs ridges or the network."""
        return any(link.loud and CURVES & set(link.mean.groups) for link in self.links)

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
    """Ridges, and then the network, are fitted only where random features show a curve."""
    terms = Terms(env, rows)
    order = _order(terms, rows.at(rows.sample(SAMPLE)))
    links, centred = _chain(terms, rows, order), []
    noisy = [link for link in links if link.loud and link.rate < rows.x.shape[1]]
    if any("network" in link.mean.groups for link in noisy):
        some, rates = rows.at(rows.sample(MOST_ROWS)), [link.rate for link in noisy]
        if ridges := pursue(terms.with_time(some), some.rates[:, rates], some.dt):
            terms, centred = terms.with_ridges(ridges, some), rates
            links = _chain(terms, rows, order, centred)
    if (trained := train_network(terms, rows, episode, _to_train(links))) is not terms:
        terms, links = trained, _chain(trained, rows, order, centred)
    return TransitionFit(terms, links, rows, episode)


def _to_train(links: list[Link]) -> list[BayesianRegression]:
    """Where the network has yet to learn a mean, the variance is largely that mean's misfit."""
    regressions = [link.mean if "network" in link.mean.groups else link.variance for link in links]
    return [each for each in regressions if each is not None]


def _order(terms: Terms, rows: Rows) -> list[int]:
    """By the kurtosis of what the terms leave: a multiple of a noise has more than the noise."""
    root = rows.dt.sqrt()[:, None]
    design, rates = terms(rows) * root, rows.rates * root
    residuals = rates - design @ torch.linalg.lstsq(design, rates, driver="gelsd").solution
    kurtosis = (residuals**4).mean(0) / (residuals**2).mean(0) ** 2
    return kurtosis.nan_to_num(torch.inf).argsort(stable=True).tolist()


def _chain(terms: Terms, rows: Rows, order: list[int], centred: Sequence[int] = ()) -> list[Link]:
    links: list[Link] = []
    for rate in order:
        parents = [link.rate for link in links if link.variance is not None]
        links.append(_link(terms, rows, rate, parents, rate in centred))
    return links


def _link(terms: Terms, rows: Rows, rate: int, parents: list[int], centred: bool) -> Link:
    """The mean and the variance in turn, each weighted by the last variance."""
    groups, end = dict(terms.groups), terms.count + len(parents)
    exposed = 0 < len(parents) * terms.size <= MOST_EXPOSURES
    if parents:
        groups["parents"] = slice(terms.count, end)
    if exposed:
        groups["exposures"] = slice(end, end + len(parents) * terms.size)
    design, assumed = partial(_design, terms, parents, exposed, centred), torch.ones_like(rows.dt)
    target = rows.rates[:, rate]
    barred: list[str] = []
    for turn in range(1 + REWEIGHTINGS):
        mean = regress(design, groups, rows, target, rows.dt / assumed, barred)
        if "network" in mean.groups and rate < rows.x.shape[1] and not barred:
            # Terms that only patch a curve add noise, and they send states to infinity.
            barred = ["products", "kinks"]
            barred += ["exposures"] * (mean.unexplained > LOUD and not centred)
            mean = regress(design, groups, rows, target, rows.dt / assumed, barred)
        if mean.unexplained <= (MISFIT if "network" in mean.groups else EXACT):
            return Link(rate, parents, centred, mean, None)
        squares = mean.residuals**2 * rows.dt
        variance = regress(terms, terms.groups, rows, squares, assumed**-2)
        if not turn and set(variance.groups) <= {"constant"}:
            break
        if (rough := "network" in mean.groups) and turn:
            break  # finer weights would only follow its misfit
        found = (squares - variance.residuals) / squares.mean()
        found = found.clamp(min=LEAST_ROUGH_VARIANCE if rough else LEAST_VARIANCE)
        assumed = assumed.lerp(found, 0.8)  # part of the way, as a poor fit may be far too low
    return Link(rate, parents, centred, mean, variance)


def _design(terms: Terms, parents: list[int], exposed: bool, centred: bool, rows: Rows) -> Tensor:
    earlier = rows.rates[:, parents]
    columns = [terms(rows), earlier]
    if exposed:
        shocks = earlier - terms.rough_drift(rows)[:, parents] if centred else earlier
        columns.append(crossed(shocks, terms.bounded_inputs(rows)))
    return torch.cat(columns, 1)
