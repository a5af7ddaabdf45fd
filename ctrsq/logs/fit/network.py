"""Training the network among the terms, for a log that the plain terms do not explain."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ctrsq.logs.fit.regression import BayesianRegression
from ctrsq.logs.fit.rows import Rows
from ctrsq.logs.fit.terms import Terms, perceptron

BATCH, PASSES = 1024, 40  # rows in a step, and passes over the rows
FEWEST_STEPS, MOST_STEPS = 600, 2000
LOOKS = 10  # at the held-out episodes
RATE, DECAY = 0.02, 0.1  # of AdamW; the rate falls linearly to 0
SPARSITY = 2.0  # over √rows: a group lasso, by which the network drops the inputs that it can
FINEST = 0.01  # of a variance; beside a noisy target, an exact one gains little below this
HELD_OUT = 8  # one episode in so many
MOST_ROWS = 200_000


@torch.no_grad()
def train_network(
    terms: Terms, rows: Rows, episode: Tensor, fits: Sequence[BayesianRegression]
) -> Terms:
    """The terms, with the network trained on the targets of those of `fits` that use it.

    Those fits keep their other terms. The network that does best on held-out episodes is returned.
    """
    some = rows.sample(MOST_ROWS)
    rows, held = rows.at(some), episode[some] % HELD_OUT == 0
    fits = [fit for fit in fits if "network" in fit.groups]
    if not fits or held.all() or not held.any():
        return terms
    inputs, linear = terms.with_time(rows).float(), terms(rows, ["constant", "linear"]).float()
    hidden = terms(rows, ["network"])
    own = torch.stack([fit.best.mean[terms.groups["network"]] for fit in fits], 1)
    targets = torch.stack([fit.residuals[some] for fit in fits], 1) + hidden @ own
    weights = torch.stack([fit.weights[some] / fit.weights.mean() for fit in fits], 1).float()
    targets = (targets / (weights * targets**2).mean(0).sqrt()).float()

    noisy = any(fit.unexplained > FINEST for fit in fits)
    layers = [layer.value.float().requires_grad_() for layer in terms.layers]
    last = torch.zeros(len(own) + linear.shape[1], len(fits), requires_grad=True)

    def loss(index: Tensor) -> Tensor:
        """The Gaussian one, in which a target counts by how well it is fitted."""
        features = torch.cat([perceptron(inputs[index], layers), linear[index]], 1)
        errors = (weights[index] * (features @ last - targets[index]) ** 2).mean(0)
        return (errors + FINEST * noisy).log().sum()

    training, checking = (~held).nonzero()[:, 0], held.nonzero()[:, 0]
    steps = min(max(PASSES * len(training) // BATCH, FEWEST_STEPS), MOST_STEPS) // LOOKS * LOOKS
    optimizer = torch.optim.AdamW([*layers, last], weight_decay=DECAY * noisy)
    generator, least, best = torch.Generator().manual_seed(0), torch.inf, terms
    for step in range(steps):
        batch = training[torch.randint(len(training), (BATCH,), generator=generator)]
        optimizer.param_groups[0]["lr"] = RATE * (1 - step / steps)
        optimizer.zero_grad()
        with torch.enable_grad():
            lasso = SPARSITY / len(training) ** 0.5 * layers[0][:-1].norm(dim=1).sum()
            (loss(batch) + lasso).backward()
        optimizer.step()
        if (step + 1) % (steps // LOOKS) == 0 and (found := float(loss(checking))) < least:
            least, best = found, terms.with_layers(layers)
    return best
