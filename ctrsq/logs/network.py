"""Training the network among the terms, for a log that the plain terms do not explain."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ctrsq.logs.regression import Regression
from ctrsq.logs.rows import Rows
from ctrsq.logs.terms import Terms, perceptron

BATCH = 512
ROUND, ROUNDS = 150, 24  # steps between looks at the held-out episodes, and the most looks
RATE, CUTS = 0.01, 4  # Adam's rate, which is cut whenever a look shows no gain, so many times
HELD_OUT = 8  # one episode in so many
MOST_ROWS = 200_000


def train_network(terms: Terms, rows: Rows, episode: Tensor, fits: Sequence[Regression]) -> Terms:
    """The terms, with the network trained on the targets of those of `fits` that use it.

    Each fit's other terms go on learning beside it. Training stops when it no longer helps on
    held-out episodes, whatever the seed of the run.
    """
    some = rows.sample(MOST_ROWS)
    rows, held = rows.at(some), episode[some] % HELD_OUT == 0
    fits = [fit for fit in fits if "network" in fit.groups]
    if not fits or held.all():
        return terms
    inputs, linear = terms.with_time(rows).float(), terms(rows, ["constant", "linear"]).float()
    hidden = terms(rows, ["network"])
    own = torch.stack([fit.best.mean[terms.groups["network"]] for fit in fits], 1)
    targets = torch.stack([fit.residuals[some] for fit in fits], 1) + hidden @ own
    weights = torch.stack([fit.weights[some] / fit.weights.mean() for fit in fits], 1).float()
    targets = (targets / (weights * targets**2).mean(0).sqrt()).float()

    layers = [layer.value.float().requires_grad_() for layer in terms.layers]
    last = torch.zeros(len(own) + linear.shape[1], len(fits), requires_grad=True)

    def loss(index: Tensor) -> Tensor:
        """The Gaussian one, in which a target counts by how well it is fitted."""
        features = torch.cat([perceptron(inputs[index], layers), linear[index]], 1)
        return (weights[index] * (features @ last - targets[index]) ** 2).mean(0).log().sum()

    training, checking = (~held).nonzero()[:, 0], held.nonzero()[:, 0]
    optimizer, generator = torch.optim.Adam([*layers, last], RATE), torch.Generator().manual_seed(0)
    least, best, cuts = torch.inf, terms, 0
    for look in range(ROUNDS):
        with torch.enable_grad():
            for batch in torch.randint(len(training), (ROUND, BATCH), generator=generator):
                optimizer.zero_grad()
                loss(training[batch]).backward()
                optimizer.step()
        with torch.no_grad():
            gained = (held_out_loss := float(loss(checking))) < least
        if gained:
            least, best = held_out_loss, terms.with_layers(layers)
        if not gained or ROUNDS - look <= 2 * (CUTS - cuts):
            optimizer.param_groups[0]["lr"] *= 0.4
            if (cuts := cuts + 1) > CUTS:
                break
    return best
