"""What Ax's JSON and SQL snapshots hold of our nodes.

Only settings are stored; models and portfolios are rebuilt from the experiment. The type
names and fields below are a public format: any change needs a new `FORMAT_VERSION` and a
reader for the earlier ones.
"""

import dataclasses
from typing import Any

from ax.exceptions.storage import JSONDecodeError
from ax.generation_strategy.generation_node_input_constructors import InputConstructorPurpose
from ax.storage.json_store.registry import CORE_DECODER_REGISTRY, CORE_ENCODER_REGISTRY

from botorch_qhsri._options import QHSRIOptions
from botorch_qhsri.ax._node import QHSRINode
from botorch_qhsri.ax._sobol import SobolNode

FORMAT_VERSION = 2  # version 1 lacks the field `warp`, and is read with its default

# Ax quotes an unknown type in its error, so these names tell the user what to import.
_QHSRI_TYPE = "botorch_qhsri.ax.QHSRINode"
_SOBOL_TYPE = "botorch_qhsri.ax.SobolNode"


def register() -> None:
    """Teach Ax's JSON and SQL storage the two nodes."""
    CORE_ENCODER_REGISTRY.update({QHSRINode: _encode_qhsri, SobolNode: _encode_sobol})
    CORE_DECODER_REGISTRY.update({_QHSRI_TYPE: _decode_qhsri, _SOBOL_TYPE: _decode_sobol})


def _encode_qhsri(node: QHSRINode) -> dict[str, Any]:
    return {
        "__type": _QHSRI_TYPE,
        "format_version": FORMAT_VERSION,
        "name": node.name,
        "replicate": node.replicate,
        "max_replicates": node.max_replicates,
        "warp": node.warp,
        "options": None if node.options is None else dataclasses.asdict(node.options),
        "torch_device": None if node.torch_device is None else str(node.torch_device),
        "seed": node.seed,
        "transition_criteria": list(node.transition_criteria),
        "pausing_criteria": list(node.pausing_criteria),
        "input_constructors": {key.name: rule for key, rule in node.input_constructors.items()},
        "previous_node_name": node._previous_node_name,
    }


def _decode_qhsri(format_version: Any = None, **fields: Any) -> QHSRINode:
    _check_version(format_version)
    options, constructors = fields.pop("options"), fields.pop("input_constructors")
    previous = fields.pop("previous_node_name")
    node = QHSRINode(
        options=None if options is None else QHSRIOptions(**options),
        input_constructors={InputConstructorPurpose[k]: rule for k, rule in constructors.items()},
        **fields,
    )
    node._previous_node_name = previous
    return node


def _encode_sobol(node: SobolNode) -> dict[str, Any]:
    return {
        "__type": _SOBOL_TYPE,
        "format_version": FORMAT_VERSION,
        "next_node": node.next_node,
        "budget": node.budget,
        "min_observed": node.min_observed,
        "seed": node.seed,
    }


def _decode_sobol(format_version: Any = None, **fields: Any) -> SobolNode:
    _check_version(format_version)
    return SobolNode(**fields)


def _check_version(version: Any) -> None:
    if version not in range(1, FORMAT_VERSION + 1):
        raise JSONDecodeError(
            f"This snapshot has qHSRI format_version={version!r}, but this release of "
            f"botorch_qhsri reads versions up to {FORMAT_VERSION}. Upgrade botorch_qhsri."
        )
