"""The martingale orthogonality conditions, as a loss whose gradient is their left-hand side."""

from torch import Tensor

from ctrsq.errors import CtrsqError


def orthogonality_loss(
    value: Tensor | None,
    q: Tensor | None,
    delta: Tensor,
    *,
    value_weight: Tensor | float = 1.0,
    q_weight: Tensor | float = 1.0,
) -> Tensor:
    r"""The loss that every trainer descends. Its gradient vanishes at the optimal J and q.

    With ξ = ∂J/∂θ and ζ = ∂q/∂ψ from autograd, that gradient is the mean of

    $$
    -(w_J \, ξ \, δ, \; w_q \, ζ \, δ), \qquad δ = J(\text{next}) - J - q \, Δt
    $$

    Only the gradient means anything: the loss itself need not fall. For test functions of your
    own, give weights, or in place of `value` or `q` anything whose gradient is such a function.
    One that is known before a step's noise does not move the solution.

    Args:
        value: J at the start of each step, with its graph. None leaves J out.
        q: q of each step's action, with its graph, in the same shape. None leaves q out.
        delta: The increments δ, in the same shape. No gradient flows through them.
        value_weight: A factor on ξ, as a number or for each step. It carries no gradient.
        q_weight: A factor on ζ, likewise.

    Examples:
        >>> import torch
        >>> level = torch.zeros(2, requires_grad=True)
        >>> orthogonality_loss(level, None, torch.tensor([1.0, 3.0])).backward()
        >>> level.grad
        tensor([-0.5000, -1.5000])
    """
    loss = delta.new_zeros(())
    for name, term, weight in (("value", value, value_weight), ("q", q, q_weight)):
        if term is None:
            continue
        if term.shape != delta.shape:
            raise CtrsqError(
                f"{name} has the shape {list(term.shape)} and delta {list(delta.shape)}, but they "
                "must have the same."
            )
        loss = loss - (term * (weight * delta).detach()).mean()
    return loss
