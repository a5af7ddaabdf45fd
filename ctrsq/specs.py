"""Plain-data descriptions of objects, so that a stored run holds no code."""

from importlib import import_module
from typing import Any, ClassVar, Self

from ctrsq.errors import CtrsqError

Spec = dict[str, Any]

# The built-in classes that a program may not have imported when a stored run names them.
_HOME_OF = {
    "Market": "ctrsq.market.env",
    "ResampledMarket": "ctrsq.market.env",
    "Printed": "ctrsq.paper.model",
}


class Described:
    """An object that its class name and plain constructor arguments describe.

    Rebuilding looks only among the built-in classes and those that the program has defined. It
    never imports a module that a file names.
    """

    _classes: ClassVar[dict[str, type]] = {}

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        Described._classes[_kind(cls)] = cls

    def arguments(self) -> dict[str, Any] | None:
        """The constructor's arguments, or None where plain data cannot express them."""
        return None

    def spec(self) -> Spec:
        return {"kind": _kind(type(self)), "arguments": self.arguments()}

    @classmethod
    def from_spec(cls, spec: Spec) -> Self:
        if home := _HOME_OF.get(spec["kind"]):
            import_module(home)
        found = Described._classes.get(spec["kind"])
        if found is None or not issubclass(found, cls) or spec["arguments"] is None:
            raise CtrsqError(
                f"{spec['kind']} is defined by your own code, which a run does not store. "
                "Create the object in Python and pass it in."
            )
        return found(**spec["arguments"])

    def __repr__(self) -> str:
        arguments = ", ".join(f"{key}={value!r}" for key, value in (self.arguments() or {}).items())
        return f"{type(self).__name__}({arguments})"


def _kind(cls: type) -> str:
    """Built-in classes go by their bare name, so that moving one breaks no stored run."""
    built_in = cls.__module__.partition(".")[0] == "ctrsq"
    return cls.__name__ if built_in else f"{cls.__module__}.{cls.__name__}"
