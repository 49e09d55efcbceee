"""Writes an actor as an ONNX file, or says why it cannot be."""

import logging
import warnings
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import torch

from qbeta_torch.agent.actor import Actor
from qbeta_torch.domains.packages import require_package
from qbeta_torch.errors import InputError, brief
from qbeta_torch.exporting.graph import ActingGraph
from qbeta_torch.files import replacing
from qbeta_torch.options.repeat import LearnedPolicy, RepeatAction
from qbeta_torch.options.terminations import termination
from qbeta_torch.schedules import LinearSchedule

OPSET = 18
EXAMPLES = 3  # a batch of one would be taken for a fixed size


def write_onnx(actor: Actor, takes_masks: bool, path: Path) -> None:
    graph = ActingGraph(actor, _stops(actor), takes_masks).eval()
    require_package("onnxscript", "onnxscript", "Exporting")
    inputs = {
        ".".join(["observation", *map(str, where)]): torch.from_numpy(
            np.zeros((EXAMPLES, *leaf.space.shape), leaf.space.dtype)
        )
        for where, leaf in actor.policy.describe.layout.leaves.items()
    }
    if graph.takes_masks:
        flags = int(actor.policy.actions.exists.sum())
        inputs["action_mask"] = torch.ones(EXAMPLES, flags, dtype=torch.bool)
    state = graph.blank(EXAMPLES)
    inputs |= {f"state.{name}": tensor for name, tensor in state.items()}
    actions = [".".join(["action", *map(str, at)]) for at in actor.policy.actions.columns.leaves]
    batch = torch.export.Dim("batch")
    try:
        with ExitStack() as quiet:
            quiet.enter_context(warnings.catch_warnings(action="ignore"))
            quiet.callback(logging.disable, logging.root.manager.disable)
            logging.disable(logging.WARNING)
            program = torch.onnx.export(
                graph,
                (list(inputs.values()),),
                input_names=list(inputs),
                output_names=[*actions, *(f"next_state.{name}" for name in state)],
                dynamic_shapes=([{0: batch}] * len(inputs),),
                opset_version=OPSET,
                verbose=False,
            )
    except torch.onnx.OnnxExporterError as error:
        reason = " ".join(str(error.__cause__ or error).split())[:300]
        raise InputError(f"torch cannot export this agent's network to ONNX: {reason}") from error
    assert program is not None
    model = program.model_proto
    if any(each.type.tensor_type.shape.dim[0].dim_value for each in model.graph.input):
        raise InputError(
            "This agent's network fixes the size of a batch, so it cannot be exported. In your own "
            "module, write x.shape[0] in the place of len(x)."
        )
    for node in model.graph.node:  # these hold the paths of the source files
        del node.metadata_props[:]
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot write out={path}: {error.strerror}.") from None
    with replacing(path) as file:
        file.write(model.SerializeToString())


def signature(path: Path) -> str:
    """List the inputs and outputs of a written file, with their types and shapes."""
    import onnx

    graph, lines = onnx.load_from_string(path.read_bytes()).graph, []
    for role, values in (("Input", graph.input), ("Output", graph.output)):
        for value in values:
            tensor = value.type.tensor_type
            dtype = onnx.helper.tensor_dtype_to_np_dtype(tensor.elem_type)
            sizes = ["batch", *(str(axis.dim_value) for axis in tensor.shape.dim[1:])]
            lines.append(f"{role} {value.name}: {dtype} [{', '.join(sizes)}]")
    return "\n".join(lines)


def _stops(actor: Actor) -> np.ndarray:
    """Return each option's β, if that is all there is to running it."""
    options = actor.policy.options
    if isinstance(options, LearnedPolicy):
        return np.ones(1)
    if not isinstance(options, RepeatAction) or np.ndim(options.ends):
        raise InputError(
            "Only an agent whose options are the task's own actions can be exported. This one has "
            f"{brief(options.names)}, which are Python code or networks of their own."
        )
    if not isinstance(actor.beta, LinearSchedule):
        raise InputError("An agent whose beta depends on the state cannot be exported.")
    if not actor.policy.greedy:
        raise InputError("This agent chooses its options at random, so it has no policy to export.")
    return np.broadcast_to(termination(options.ends, actor.beta.at(actor.progress)), len(options))
