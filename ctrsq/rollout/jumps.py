"""Jumps: drawn along a path, or laid out as weighted branches when a step is replayed."""

import torch
from torch import Tensor

from ctrsq.envs import Env
from ctrsq.envs.contract import check_chances
from ctrsq.rollout.trajectory import State


class Jumps:
    """In a step, each of J kinds happens at most once, independently, with the chance rate·Δt."""

    def __init__(self, env: Env, kinds: int, like: Tensor) -> None:
        self.env, self.kinds = env, kinds
        self._lowest, self._highest = like.new_zeros(()), like.new_zeros(())  # of the chances met

    def drawn(self, state: State, action: Tensor, normals: Tensor) -> Tensor:
        """The change of state [..., B, d]. `normals` [..., B, 2J] decide whether, then how far."""
        whether, how_far = uniforms(normals).split(self.kinds, -1)
        happens = whether < self.chances(state, action)
        return torch.where(happens[..., None], self.sizes(state, action, how_far), 0).sum(-2)

    def branches(self, state: State, actions: Tensor, normals: Tensor) -> tuple[Tensor, Tensor]:
        """Changes [K, P, B, d] under `actions` [P, B, m], and weights [K, P, B] that sum to 1.

        The branches are no jump, each kind alone and, if J > 1, one set S of several kinds. With
        pⱼ the chances and Δⱼ = f(j) − f(none), any f of the jumps has the mean

            f(none) + Σ pⱼΔⱼ + Σ_S P(S)·(f(S) − f(none) − Σ_{j ∈ S} Δⱼ).

        Only the last sum, which is what jumps do together and not apart, is sampled. All actions
        share S, by importance weights, and the uniforms of the sizes. For J ≤ 2 the weights are
        the exact chances; beyond that one may be negative.
        """
        whether, how_far = uniforms(normals).split(self.kinds, -1)
        chances = torch.stack([self.chances(state, action) for action in actions]).double()
        sizes = torch.stack([self.sizes(state, action, how_far) for action in actions])
        changes, weights = sizes, chances
        if self.kinds > 1:
            chosen, weight = _several(chances, whether)
            together = torch.where(chosen[..., None], sizes, 0).sum(-2, keepdim=True)
            changes = torch.cat([sizes, together], -2)
            weights = torch.cat([chances - weight * chosen, weight], -1)
        changes = torch.where(weights[..., None] == 0, 0, changes)  # it may lead out of the domain
        changes = torch.cat([torch.zeros_like(changes[..., :1, :]), changes], -2)
        weights = torch.cat([1 - weights.sum(-1, keepdim=True), weights], -1)
        return changes.movedim(-2, 0), weights.movedim(-1, 0)

    def chances(self, state: State, action: Tensor) -> Tensor:
        """[B, J], cut to [0, 1]. `check` tells afterwards whether any had to be."""
        rates = self.env.jump_rate(state.t, state.x, action).to(state.x.dtype)
        chances = rates * (self.env.horizon / self.env.steps)
        lowest, highest = chances.detach().nan_to_num(-torch.inf, torch.inf).aminmax()
        self._lowest.clamp_(max=lowest)
        self._highest.clamp_(min=highest)
        return chances.clamp(0, 1)

    def sizes(self, state: State, action: Tensor, u: Tensor) -> Tensor:
        """[..., B, J, d], for the uniforms `u` [..., B, J]."""
        sizes = self.env.jump_size(*state.repeated(action, u)).to(state.x.dtype)
        return sizes.unflatten(0, u.shape[:-1])

    def check(self) -> None:
        check_chances(self.env, float(self._lowest), float(self._highest), "along the paths")


def uniforms(normals: Tensor) -> Tensor:
    """Strictly inside (0, 1), so that a logarithm or a quantile of them is finite."""
    margin = torch.finfo(normals.dtype).eps / 2
    return torch.special.ndtr(normals).clamp(margin, 1 - margin)


def _several(chances: Tensor, u: Tensor) -> tuple[Tensor, Tensor]:
    """A set [B, J] of two kinds or more, and its importance weight [P, B, 1] for each action.

    It is drawn kind by kind, under the actions' mean chances and given that there are several.
    """
    mean = chances.mean(0)
    # tails[j][:, k] is the chance that at least k of the kinds from j on happen.
    tails = [torch.nn.functional.pad(torch.ones_like(mean[:, :1]), (0, 2))]
    for p in reversed(mean.split(1, -1)):
        tails.insert(0, torch.lerp(tails[0], tails[0][:, [0, 0, 1]], p))
    missing, taken = torch.full_like(mean[:, :1], 2, dtype=torch.long), []
    for j, p in enumerate(mean.split(1, -1)):
        fewer = (missing - 1).clamp(min=0)
        with_it = p * tails[j + 1].gather(1, fewer)
        taken.append(u[:, j : j + 1] * tails[j].gather(1, missing) < with_it)
        missing = torch.where(taken[-1], fewer, missing)
    chosen = torch.cat(taken, -1)
    ratios = torch.where(chosen, chances / mean, (1 - chances) / (1 - mean)).nan_to_num(0.0)
    return chosen, tails[0][:, 2:] * ratios.prod(-1, keepdim=True)
