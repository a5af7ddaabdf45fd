"""A policy as an ONNX graph, which needs neither Python nor ctrsq to run."""

import copy
import json
import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path

import torch
from torch import Tensor, nn

from ctrsq import storage
from ctrsq.errors import CtrsqError
from ctrsq.models.policy import Policy
from ctrsq.rollout import State

ONNX_FORMAT = 1


class _Act(nn.Module):
    """`Policy.act` without its checks, for float32 inputs."""

    def __init__(self, policy: Policy) -> None:
        super().__init__()
        self.q = copy.deepcopy(policy.q).cpu()
        self.budget, self.start = policy.budget, policy.start

    def forward(self, t: Tensor, x: Tensor, y: Tensor) -> Tensor:
        problem, dtype = self.q.scales.problem, self.q.scales.center.dtype
        t, y = t.double(), y.double()
        state = State(t, x, y - self.budget, torch.exp(-problem.discount * (t - self.start)))
        action = self.q(state.map(lambda field: field.to(dtype))).mode
        return problem.finish(action, x, t, torch.float32)


def export_onnx(policy: Policy, path: Path, holdings: list[str] | None = None) -> None:
    """Write a graph from t [B], x [B, d] and y [B] to action [B, m], all in float32."""
    if not (find_spec("onnx") and find_spec("onnxscript")):
        raise CtrsqError("Export needs the onnx extra: pip install 'ctrsq[onnx]'.")
    module, rows = _Act(policy).eval(), 7  # a batch of 1 would be taken for a fixed size
    x = torch.tensor([policy.problem.x0] * rows, dtype=torch.float32)
    example = (torch.full_like(x[:, 0], policy.start), x, torch.zeros_like(x[:, 0]))
    module(*example)  # the limits are rounded to each dtype on first use, which cannot be traced
    batch = torch.export.Dim("batch")
    with _quiet():
        program = torch.onnx.export(
            module,
            example,
            input_names=["t", "x", "y"],
            output_names=["action"],
            dynamic_shapes=[{0: batch}] * 3,
            verbose=False,
        )
    assert program is not None
    facts = {
        "format_version": ONNX_FORMAT,
        "horizon": policy.problem.horizon,
        "x0": policy.problem.x0,
        "holdings": holdings,
        "action_names": policy.problem.schema.action_names,
    }
    for node in program.model.graph.all_nodes():
        node.metadata_props.clear()  # stack traces, with the paths of the exporting machine
    program.model.metadata_props["ctrsq"] = json.dumps(facts)
    with storage.atomic(path) as scratch:
        scratch.write_bytes(program.model_proto.SerializeToString())


@contextmanager
def _quiet() -> Iterator[None]:
    """The exporter remarks on its own internals, and on packages that a policy does not use."""
    before = logging.root.manager.disable
    logging.disable(logging.WARNING)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        logging.disable(before)
