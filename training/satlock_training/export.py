"""Exporting a torch network as one ONNX file and its manifest."""

import contextlib
import io
import logging
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import onnx
import torch

from satlock_controller.decision.manifest import widths
from satlock_controller.decision.model_files import write_manifest
from satlock_core.files.writing import write_whole
from satlock_core.names import LearnedPolicy, Unit


def export(
    network: torch.nn.Module,
    path: Path,
    policy: LearnedPolicy,
    settings: Any,
    curves: Mapping[str, Sequence[float]],
    demands: Sequence[str] = (),
    unit: Unit = "slot",
) -> None:
    """Write a network's ONNX file and its manifest.

    `settings` is the trainer's dataclass. Without demands, any number of rows is accepted.
    """
    example = torch.zeros(len(demands) or 8, widths(policy, unit)[0])
    with _quiet():
        program = torch.onnx.export(
            network.eval(),
            (example,),
            input_names=["inputs"],
            output_names=["values"],
            dynamic_shapes=None if demands else ({0: torch.export.Dim("rows")},),
            external_data=False,
        )
    assert program is not None
    model = program.model_proto
    _strip(model)
    write_whole(path, model.SerializeToString())
    write_manifest(
        path,
        policy,
        unit=unit,
        demands=demands,
        seed=settings.seed,
        settings=asdict(settings),
        curves=curves,
    )


def _strip(model: onnx.ModelProto) -> None:
    """Remove the exporter's stack traces, which hold the paths of the machine that it ran on."""
    graph = model.graph
    parts: list[Any] = [model, graph, *graph.node, *graph.input, *graph.output, *graph.value_info]
    for part in [*parts, *graph.initializer]:
        part.ClearField("metadata_props")
        part.ClearField("doc_string")


@contextlib.contextmanager
def _quiet() -> Iterator[None]:
    logging.getLogger("torch.onnx").setLevel(logging.ERROR)
    with warnings.catch_warnings(), contextlib.redirect_stdout(io.StringIO()):
        warnings.simplefilter("ignore")
        yield
