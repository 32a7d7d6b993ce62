"""What a program takes of a Tofino, from the compiler's own report."""

import json
from pathlib import Path
from typing import Any

from racksched.errors import RackSchedError

STAGES = {"tofino": 12, "tofino2": 20, "tofino2m": 12}
_SRAMS_PER_STAGE = 80


def _stage_usage(stage: dict[str, Any]) -> dict[str, tuple[int, int]]:
    crossbar, bits = stage["xbar_bytes"], stage["hash_bits"]
    units, alus = stage["hash_distribution_units"], stage["meter_alus"]
    return {
        "sram": (len(stage["rams"]["srams"]), _SRAMS_PER_STAGE),
        "match_crossbar": (len(crossbar["bytes"]), crossbar["size"]),
        "hash_bits": (len(bits["bits"]), bits["nBits"] * bits["nFunctions"]),
        "hash_distribution_units": (len(units["units"]), units["nHashIds"] * units["nUnitIds"]),
        "stateful_alus": (len(alus["meters"]), alus["nAlus"]),
    }


def read_resources(folder: Path, target: str) -> dict[str, tuple[int, int]]:
    """For each resource, return what the program compiled in `folder` uses and what one pipe
    has.
    """
    path = folder / "out/pipe/logs/resources.json"
    try:
        stages = json.loads(path.read_text())["resources"]["mau"]["mau_stages"]
        usages = [_stage_usage(stage) for stage in stages]
        depth = max(stage["stage_number"] for stage in stages) + 1
    except (OSError, ValueError, KeyError) as error:
        raise RackSchedError(f"the compiler's report {path} is unreadable: {error!r}") from None
    return {"stages": (depth, STAGES[target])} | {
        name: (sum(usage[name][0] for usage in usages), each * STAGES[target])
        for name, (_, each) in usages[0].items()
    }
