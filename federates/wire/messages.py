"""The vectors between the grid and the inverters: a time, and then some fields of a record.

A DER with a federate of its own has these under `der/NAME/`, and the fleet under `fleet/`.
"""

import itertools
from collections.abc import Sequence

from ...control import PER_PHASE, InverterConfig, InverterOutput

# The fields of a Measurement, by the key that carries them. Other people's inverters know the
# length of each message, so a new field goes under a new key.
MEASUREMENTS = {"measurement": ("available_kw", "v_pu")}
OUTPUT = InverterOutput._fields


def places(fields: Sequence[str], configs: Sequence[InverterConfig]) -> dict[str, slice]:
    """Where each field lies in a message for these DERs."""
    phases = sum(config.phases for config in configs)
    sizes = (phases if field in PER_PHASE else len(configs) for field in fields)
    ends = itertools.pairwise(itertools.accumulate(sizes, initial=1))
    return {field: slice(*span) for field, span in zip(fields, ends, strict=True)}


def width(fields: Sequence[str], configs: Sequence[InverterConfig]) -> int:
    """How many numbers a message for these DERs has."""
    return places(fields, configs)[fields[-1]].stop
