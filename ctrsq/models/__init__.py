"""Value functions and q-functions behind one interface, and the deployable policy."""

from importlib import import_module

from ctrsq import checks
from ctrsq.errors import CtrsqError
from ctrsq.models.base import ActionValues, Model, QFunction, Valuation, ValueFunction
from ctrsq.models.generic import Generic
from ctrsq.models.mlp import MLP
from ctrsq.models.network import Layer
from ctrsq.models.networks import Networks
from ctrsq.models.policy import Policy
from ctrsq.models.problem import Problem
from ctrsq.models.scales import Scales
from ctrsq.models.structured import Structured

__all__ = [
    "MLP",
    "ActionValues",
    "Generic",
    "Layer",
    "Model",
    "Networks",
    "Policy",
    "Printed",
    "Problem",
    "QFunction",
    "Scales",
    "Structured",
    "Valuation",
    "ValueFunction",
    "choose_model",
]


def choose_model(model: Model | str, problem: Problem) -> Model:
    """Resolve a name, where `auto` is the first that fits, and refuse a model that does not."""
    if not isinstance(model, Model):
        known = {built_in.name: built_in for built_in in (Structured(), MLP(), Generic())}
        if checks.choice("model", model, ["auto", *known]) == "auto":
            return next(each for each in known.values() if each.misfit(problem) is None)
        model = known[model]
    if reason := model.misfit(problem):
        raise CtrsqError(f"model={model.name} does not fit this problem: {reason}. Use model=mlp.")
    return model


def __getattr__(name: str) -> type[Model]:
    """`Printed` is public here, but lives with the paper's algorithm, which imports models."""
    if name == "Printed":
        return import_module("ctrsq.paper.model").Printed
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
