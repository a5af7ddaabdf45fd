"""ctrsq export"""

from pathlib import Path

from ctrsq.cli.configs import Config, stored_policy
from ctrsq.errors import CtrsqError
from ctrsq.models.export import export_onnx
from ctrsq.reports.terminal import say
from ctrsq.runs.folder import EXPORT, read_policy_file


def run(config: Config, folder: Path) -> None:
    source = Path(str(config["run"])).expanduser()
    stored = read_policy_file(source)
    beside = source if source.is_dir() else source.parent
    out = beside if config["out"] is None else Path(str(config["out"])).expanduser()
    out = out / EXPORT if out.is_dir() else out
    if out.suffix != ".onnx":  # which also keeps a slip from replacing one of the run's files
        raise CtrsqError(f"out must be a folder, or a file name that ends in .onnx, not {out}.")
    policy = stored_policy(config, stored)
    export_onnx(policy, out, stored.get("holdings"))
    states, actions = len(policy.problem.x0), policy.problem.actions.size
    say(f"Wrote {out}")
    say(f"Inputs, in float32: t [B], x [B, {states}], y [B]. Output: action [B, {actions}].")
