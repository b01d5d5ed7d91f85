"""Which devices `--gpus` names."""

import os
import re
import subprocess

from sigmaq import limits
from sigmaq.errors import InputError
from sigmaq.text.wording import quote
from sigmaq_workers.gpu_variables import DEVICE_NAME, listed_devices, variables_in_use

_RANGE = re.compile(r"([0-9]{1,4})-([0-9]{1,4})")
_LISTING_SECONDS = 60.0  # The driver may have to wake every device.


def worker_gpus(flag: str | None) -> list[str] | None:
    """Return the worker's devices, named as in CUDA_VISIBLE_DEVICES or its equivalents.

    Returns None without the flag, and then tasks inherit those variables unchanged.
    """
    if flag is None:
        return None
    word = flag.strip().lower()
    if word in ("none", ""):
        return []
    if word == "all":
        return _all_devices()
    names = _names(flag)
    visible = visible_devices()
    # A variable that hides every device is taken as a default, which `--gpus` overrides.
    return _resolve_names(visible, names) if visible else names


def visible_devices() -> list[str] | None:
    """Return the devices that this process's GPU variable lists, or None if it is not set."""
    value = os.environ.get(_variable())
    return None if value is None else listed_devices(value)


def _variable() -> str:
    return variables_in_use(os.environ)[0]


def _names(flag: str) -> list[str]:
    names: list[str] = []
    for entry in (each.strip() for each in flag.strip().removesuffix(",").split(",")):
        span = _RANGE.fullmatch(entry)
        if not DEVICE_NAME.fullmatch(entry) or (span and int(span[1]) > int(span[2])):
            raise InputError(
                f"--gpus is {quote(flag)}, but must be devices' numbers or UUIDs, such as 0,1 or "
                "0-3, or else `all` or `none`"
            )
        if span:
            names += map(str, range(int(span[1]), int(span[2]) + 1))
        else:
            names.append(entry.lstrip("0") or "0" if entry.isdigit() else entry)
    if len(names) > limits.MAX_GPUS:
        raise InputError(f"--gpus names {len(names):,} devices, over {limits.MAX_GPUS:,}")
    if repeats := [name for name in names if names.count(name) > 1]:
        raise InputError(f"--gpus names {repeats[0]} twice, so two tasks would share it: keep one")
    return names


def _resolve_names(visible: list[str], names: list[str]) -> list[str]:
    """Resolve `--gpus` names against the visible devices, and refuse an ambiguous list.

    A name may be an entry of the variable, or an index into it, which is how CUDA counts.
    """
    by_place = {str(place): name for place, name in enumerate(visible)}
    placed = [by_place[name] for name in names] if by_place.keys() >= set(names) else None
    listed = names if set(visible) >= set(names) else None
    given = f"--gpus is {','.join(names)} and {_variable()} is {','.join(visible)}"
    if placed and listed and set(placed) != set(listed):
        raise InputError(
            f"{given}, so that could mean {','.join(listed)} or {','.join(placed)}: "
            f"set {_variable()} to this worker's devices, and give --gpus all"
        )
    if found := listed or placed:
        return found
    raise InputError(
        f"{given}, so some are not this worker's to use: give --gpus all for those that are, "
        "or unset the variable"
    )


def _all_devices() -> list[str]:
    if (visible := visible_devices()) is not None:
        return visible
    # Slurm sets a GPU variable whenever it allocates GPUs, so this job has none.
    if "SLURM_JOB_ID" in os.environ:
        return []
    # Devices are named by UUID, since CUDA and nvidia-smi may number them differently.
    command = ["nvidia-smi", "--query-gpu=uuid", "--format=csv,noheader"]
    try:
        return subprocess.check_output(command, text=True, timeout=_LISTING_SECONDS).split()
    except (OSError, subprocess.SubprocessError) as error:
        raise InputError(
            f"--gpus is all, but {_variable()} is not set and nvidia-smi lists none ({error}): "
            "name the devices, as in --gpus 0,1"
        ) from None
