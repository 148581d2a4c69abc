"""Putting back the settings of devices that a run never handed back."""

from pathlib import Path

from ..devices import require_extra
from ..devices.registry import restore_device
from ..devices.saved import unfinished
from ..errors import InputError, RunError, VoltVarError
from ..scenario import Overrides, load_scenario

_GUARDIAN_WAIT_S = 20.0  # one may be at work on the device already


def restore(scenario: str | Path, *, overrides: Overrides = ()) -> list[str]:
    """Put back the settings that a scenario's devices had before a run that died.

    Parameters
    ----------
    scenario : str or Path
        The scenario file. The settings are saved in `device-settings` beside it.
    overrides : mapping or sequence of str
        Changes to its keys, as `run` takes them. Those of the dead run are not needed.

    Returns
    -------
    list of str
        A sentence for each device that was restored. The list is empty if none needed it.

    Raises
    ------
    RunError
        A device could not be restored. Its saved settings are kept, and the others are restored
        all the same.
    """
    path = Path(scenario)
    try:
        devices = load_scenario(path, overrides).devices.values()
        left = unfinished(path, [device.address for device in devices])
    except InputError:
        # A mistake in the scenario must not keep a device from being restored.
        if not (left := unfinished(path, [])):
            raise
    restored, failures = [], []
    for saved in left:
        require_extra()
        try:
            if sentence := restore_device(saved, _GUARDIAN_WAIT_S):
                restored.append(sentence)
        except VoltVarError as error:
            failures.append(str(error))
    if failures:
        kept = "The saved settings are kept, so this can be run again."
        raise RunError(" ".join([*restored, *failures, kept]))
    return restored
