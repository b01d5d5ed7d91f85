"""The variables that tell a process which GPUs it may use, for each maker's runtime."""

import re
from collections.abc import Mapping, Sequence
from itertools import takewhile

CUDA, ROCR = "CUDA_VISIBLE_DEVICES", "ROCR_VISIBLE_DEVICES"
DEVICE_NAME = re.compile(r"\w[\w/:.-]*", re.ASCII)

# Each variable has the value that hides every device. For some runtimes an empty list hides none.
_HIDING_ALL = {
    CUDA: "",
    "HIP_VISIBLE_DEVICES": "-1",
    "GPU_DEVICE_ORDINAL": "-1",
    ROCR: "",
    "ZE_AFFINITY_MASK": "-1",
}
VARIABLES = tuple(_HIDING_ALL)
# AMD's runtime applies ROCR_VISIBLE_DEVICES first, and these then count among what is left.
_APPLIED_AFTER_ROCR = (CUDA, "HIP_VISIBLE_DEVICES", "GPU_DEVICE_ORDINAL")
_NOT_DEVICES = ("NoDevFiles", "default")  # Slurm's word for none, and Intel's for no mask


def listed_devices(value: str) -> list[str]:
    """The devices in one variable. As for CUDA, the list ends at an entry such as -1."""
    entries = (entry.strip() for entry in value.split(","))
    names = takewhile(
        lambda name: DEVICE_NAME.fullmatch(name) and name not in _NOT_DEVICES, entries
    )
    return list(dict.fromkeys(names))


def variables_in_use(env: Mapping[str, str]) -> list[str]:
    """The variables through which a process with `env` gives out its devices.

    They all list the same devices. Slurm may set several, whoever has made the GPUs.
    """
    present = {name: listed_devices(env[name]) for name in VARIABLES if name in env}
    if not present:
        return [CUDA]
    devices = next(filter(None, present.values()), [])
    names = [name for name, listed in present.items() if listed == devices]
    if any(name in names for name in _APPLIED_AFTER_ROCR):
        # Narrowing both to device 1 would ask for the second of one device, and so for none.
        return [name for name in names if name != ROCR]
    return names


def narrowed_to(devices: Sequence[str], env: Mapping[str, str]) -> dict[str, str]:
    """The changes to `env` that leave a child process only these of its devices."""
    if devices:
        return dict.fromkeys(variables_in_use(env), ",".join(devices))
    return {name: value for name, value in _HIDING_ALL.items() if name in env or name == CUDA}
