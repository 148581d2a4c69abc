"""Changing a device's settings so that every change can be undone, and undoing them."""

import time
from collections.abc import Iterable, Mapping
from contextlib import suppress

from pydantic import BaseModel

from ...errors import InputError
from ..base import logger
from ..saved import SavedRecord, SavedSettings
from .link import Link, ModbusAddress, RequestRefused
from .nameplate import describe
from .registers import Model

_ADOPTION_WAIT_S, _ADOPTION_POLL_S = 10.0, 0.1
_IN_PROGRESS, _FAILED = 0, 2  # of AdptCrvRslt

_Write = tuple[int, str, int]  # a model, a point, and its unscaled value


class Undo(BaseModel):
    """The writes that put a device back as it was, in the order of the fields."""

    # Ends our control. If one of these is refused, the rest wait, so that the timers stay armed.
    first: list[_Write] = []
    # For each curve model: a stored curve that may be written, and the curve to adopt from it.
    curves: dict[int, tuple[int, dict[str, int]]] = {}
    # Each changed setting's earlier value, the latest change first.
    settings: list[_Write] = []
    last: list[_Write] = []


class SunSpecRecord(SavedRecord):
    """What is saved of a SunSpec device. `device` is its maker, model and serial number."""

    address: ModbusAddress
    device: str
    undo: Undo


class Changes:
    """Writes settings, and saves how to undo each write before it is made."""

    def __init__(self, link: Link, models: Mapping[int, Model], saved: SavedSettings) -> None:
        self.link, self.models, self._saved = link, models, saved
        self.undo = Undo()
        self.suspended: dict[tuple[int, str], str] = {}

    def save(self, settings: list[_Write] | None = None) -> None:
        """Write `undo` to disk. New `settings` become part of it only once they are there."""
        record = SunSpecRecord(
            scenario=self._saved.scenario,
            address=self.link.address,
            device=describe(self.models),
            undo=self.undo.model_copy(update={"settings": settings or self.undo.settings}),
        )
        self._saved.write(record)
        self.undo.settings = record.undo.settings

    def remember(self, model: Model, names: Iterable[str]) -> None:
        """Save the present values of points that something other than `ensure` will change."""
        saved = {write[:2] for write in self.undo.settings}
        now = ((name, model.raw(name)) for name in names if (model.id, name) not in saved)
        self.save([*((model.id, n, raw) for n, raw in now if raw is not None), *self.undo.settings])

    def ensure(self, model: Model, values: Mapping[str, int]) -> str | None:
        """Write the points that differ. Return the first that is refused or does not read back."""
        changed = {name: raw for name, raw in values.items() if model.raw(name) != raw}
        for name, raw in changed.items():
            earlier, before = self.undo.settings, model.raw(name)
            if before is not None and all(write[:2] != (model.id, name) for write in earlier):
                # Saved first, since a write whose answer is lost may still have been carried out.
                self.save([(model.id, name, before), *earlier])
            try:
                self.link.write(model, name, raw)
            except RequestRefused:
                if self.undo.settings != earlier:
                    self.undo.settings = earlier
                    self.save()
                return name
        if changed:
            self.link.refresh(model)
        return next((name for name, raw in changed.items() if model.raw(name) != raw), None)

    def suspend(self, modes: Iterable[tuple[int, str, str]], fresh: Model | None = None) -> None:
        """Turn off those of the device's own modes that are on. `fresh` has just been read."""
        read = {fresh.id} if fresh else set()
        for key, name, label in modes:
            if (model := self.models.get(key)) is None or not model.has(name):
                continue
            if key not in read:
                self.link.refresh(model)
                read.add(key)
            if not (state := model.raw(name) or 0) & 1:
                continue
            if self.ensure(model, {name: state & ~1}):
                raise InputError(
                    f"The device at {self.link.name} keeps its own {label} mode on "
                    f"({key}.{name}), which would fight our settings. "
                    "Turn it off with the maker's tool, or set read_only."
                )
            if (key, name) not in self.suspended:
                self.suspended[key, name] = f"{label} ({key}.{name})"
                logger.warning(
                    "Turned off %s on the device at %s until the run ends.",
                    self.suspended[key, name],
                    self.link.name,
                )


def adopt(link: Link, curves: Model, slot: int, points: Mapping[str, int]) -> bool:
    """Ask a 700-series model to adopt a stored curve, and say if curve 1 then has its points."""
    try:
        link.write(curves, "AdptCrvReq", slot)
    except RequestRefused:
        return False
    deadline_s = time.monotonic() + _ADOPTION_WAIT_S
    for poll in range(round(_ADOPTION_WAIT_S / _ADOPTION_POLL_S)):
        link.refresh(curves)
        # The result may still be that of an earlier request, so it is the curve that decides.
        result = curves.raw("AdptCrvRslt")
        if result != _IN_PROGRESS and is_active(curves, points):
            return True
        if (result == _FAILED and poll) or time.monotonic() > deadline_s:
            break
        time.sleep(_ADOPTION_POLL_S)
    return False


def is_active(curves: Model, points: Mapping[str, int]) -> bool:
    return all(curves.raw(f"Crv.1.{name}") == raw for name, raw in points.items())


def put_back(link: Link, models: Mapping[int, Model], undo: Undo) -> None:
    """Carry out an Undo. It may be repeated after a break at any point."""
    writes = [*undo.first, *undo.settings, *undo.last]
    if missing := ({write[0] for write in writes} | set(undo.curves)) - set(models):
        raise RequestRefused(f"The device at {link.name} no longer has model {min(missing)}.")
    with_curves = {key for key, name, _ in writes if "." in name} | set(undo.curves)
    models = {**models, **{key: link.with_curves(models[key]) for key in with_curves}}
    for key, name, raw in undo.first:
        link.write(models[key], name, raw)
    refusals = []
    for key, (slot, points) in undo.curves.items():
        if not _adopt_again(link, models[key], slot, points):
            refusals.append(f"The device at {link.name} did not take back its curve in {key}.")
    for key, name, raw in [*undo.settings, *undo.last]:
        try:
            if "." not in name or models[key].raw(name) != raw:
                link.write(models[key], name, raw)
        except RequestRefused as refusal:
            if name != "AdptCrvReq":  # a command, which need not take its idle value
                refusals.append(str(refusal))
    if refusals:
        raise RequestRefused(" ".join(refusals))


def _adopt_again(link: Link, curves: Model, slot: int, points: Mapping[str, int]) -> bool:
    # An adoption in progress would replace the curve after we have looked.
    if is_active(curves, points) and curves.raw("AdptCrvRslt") != _IN_PROGRESS:
        return True
    with suppress(RequestRefused):
        for name, raw in points.items():
            if curves.raw(f"Crv.{slot}.{name}") != raw:
                link.write(curves, f"Crv.{slot}.{name}", raw)
        return adopt(link, curves, slot, points)
    link.refresh(curves)
    return False
