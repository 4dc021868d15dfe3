"""The label that describes spinline to Siemens OpenRecon, made from the chains' settings.

`python -m gadgets.openrecon` prints it in base64, as the image's label holds it.
"""

import base64
import dataclasses
import json
import math
import typing
from importlib.metadata import metadata
from typing import Any, Literal

from gadgets.chain import Stage, chain_files, load_chain, parameter_id
from mrdio.address import MRD_PORT
from mrdio.text.settings import about

# The console has room for 14 parameters, and the choice of chain is one of them.
SHOWN = (
    "prepare.conjugate",
    "sense.strength",
    "gridding.smoothing",
    "completion.method",
    "ilt.cutoff",
    "ilt.inversion",
    "match.refine",
    "rpca.method",
    "annihilation.method",
    "decay_fit.drop_first",
    "dipole.method",
    "dipole.strength",
    "dsi.method",
)
_LEFT_EMPTY = (
    "manufacturer_address",
    "made_in",
    "manufacture_date",
    "material_number",
    "gtin",
    "udi",
    "special_operating_instructions",
    "additional_relevant_information",
)


def label() -> dict[str, Any]:
    """Return the document for version 1.1.0 of OpenRecon's schema."""
    package, chains = metadata("spinline"), sorted(chain_files())
    stages = {stage.name: stage for name in chains for stage in load_chain(name).stages}
    regulatory = dict.fromkeys(_LEFT_EMPTY, "") | {
        "device_trade_name": "spinline",
        "production_identifier": package["Version"],
        "safety_advices": "For research only, not for diagnosis.",
    }
    chain = {
        "id": "config",
        "label": {"en": "Chain"},
        "information": {"en": "The default is the chain that the scan's header asks for"},
        **_choice(["default", *chains], "default"),
    }
    return {
        "general": {
            "id": "spinline",
            "name": {"en": "spinline"},
            "vendor": "spinline",
            "information": {"en": package["Summary"]},
            "version": package["Version"],
            "regulatory_information": regulatory,
        },
        "reconstruction": {
            "transfer_protocol": {"protocol": "ISMRMRD", "version": "1.4.1"},
            "port": MRD_PORT,
            "emitter": "raw",
            "injector": "image",
            "can_use_gpu": False,
            "can_process_adjustment_data": True,
            "min_required_memory": 16384,
            "min_count_required_cpu_cores": 2,
            "content_qualification_type": "RESEARCH",
        },
        "parameters": [chain, *(_parameter(dotted, stages) for dotted in SHOWN)],
    }


def _parameter(dotted: str, stages: dict[str, Stage]) -> dict[str, Any]:
    name, key = dotted.split(".")
    kind: Any = type(stages[name].gadget)
    info = about(next(field for field in dataclasses.fields(kind) if field.name == key))
    hint, default = typing.get_type_hints(kind)[key], stages[name].settings()[key]
    common = {
        "id": parameter_id(dotted),
        "label": {"en": dotted},
        "information": {"en": info.meaning},
    }
    if hint is bool:
        return common | {"type": "boolean", "default": default}
    if typing.get_origin(hint) is Literal:
        return common | _choice(list(typing.get_args(hint)), str(default))
    if hint is float and math.isfinite(info.maximum - info.minimum):
        # The console steps by 0.1.
        low, high = math.ceil(info.minimum * 10) / 10, math.floor(info.maximum * 10) / 10
        unit = {"unit": {"en": info.unit}} if 0 < len(info.unit) <= 3 else {}
        return (
            common | {"type": "double", "minimum": low, "maximum": high, "default": default} | unit
        )
    return common | {"type": "string", "default": "auto" if default is None else str(default)}


def _choice(values: list[str], default: str) -> dict[str, Any]:
    listed = [{"id": value, "name": {"en": value}} for value in values]
    return {"type": "choice", "values": listed, "default": default}


if __name__ == "__main__":
    print(base64.b64encode(json.dumps(label()).encode()).decode())
