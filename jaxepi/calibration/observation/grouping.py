"""Matching the groups of targets with those into which a model's outputs can be split."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxepi import bands, checks, messages
from jaxepi.bands import Band
from jaxepi.calibration.observation.data import SETTINGS, TargetData

Levels = tuple[object, ...] | np.ndarray
"""An attribute's levels; or for a number, the distinct values that people start with."""

Splits = dict[str, tuple[float, ...] | None]
"""The attributes by which outputs are split, each with the lower bounds of its bands if it has any."""


class Grouped(NamedTuple):
    """A target in groups that the model has, and for each of them the levels whose outputs add up to it."""

    target: TargetData
    members: dict[str, tuple[object, ...]]


def matched(targets: Sequence[TargetData], levels_of: Callable[[str], Levels]) -> tuple[list[Grouped], Splits]:
    """The targets with their groups, and how to split outputs for them all.

    Targets may band one number in different ways. It is then cut wherever any of their bands begins or ends.
    """
    grouped = [Grouped(target, {}) for target in targets]
    by: Splits = {}
    for attribute in dict.fromkeys(target.by for target in targets if target.by):
        levels, by[attribute] = levels_of(attribute), None
        own = {at: target for at, target in enumerate(targets) if target.by == attribute}
        if isinstance(levels, np.ndarray):
            wanted = {at: _bands_of_number(target, levels) for at, target in own.items()}
            asked = [band for each in wanted.values() for band in each.values()]
            if levels.dtype.kind == "f" or any(x.high != x.low + 1 or x.low not in levels for x in asked):
                cuts = by[attribute] = bands.cuts([*asked, Band(min(0, math.floor(levels.min())), math.inf)])
            else:
                cuts = tuple(levels.tolist())
            for at, each in wanted.items():
                members = {name: tuple(x for x in cuts if low <= x < high) for name, (low, high) in each.items()}
                grouped[at] = Grouped(own[at], dict(members))
        else:
            for at, target in own.items():
                grouped[at] = _among_levels(target, levels)
    return grouped, by


def _wanted(target: TargetData) -> dict[str, Band]:
    """The band of each of a target's groups."""
    groups, what = target.rows["group"].unique().tolist(), f"Target {target.name!r}, by {target.by}"
    if target.bands is None:
        return dict(zip(groups, bands.read(groups, what, gaps=True), strict=True))
    given = [Band(*band) for band in target.bands]
    found = {group: next((x for x in given if x.low == bands.number(group)), None) for group in groups}
    for group, spelled in zip(groups, bands.together(groups), strict=True):
        if not found[group] and spelled and bands.tile(spelled, filter(spelled.holds, given)):
            found[group] = spelled
        if not found[group]:
            raise ValueError(f"{what}: the group {group!r} is not made of the bands {checks.listing(map(str, given))}.")
    return {group: band for group, band in found.items() if band}


def _bands_of_number(target: TargetData, values: np.ndarray) -> dict[str, Band]:
    """Plain numbers are lower bounds for an age or a fraction. Else, or if they skip nothing, they are exact values."""
    wanted, groups = _wanted(target), target.rows["group"].unique()
    if target.bands is not None or any(bands.number(group) is None for group in groups):
        return wanted
    lows, is_age = np.sort([band.low for band in wanted.values()]), "age" in re.split(r"[\W_]", str(target.by).lower())
    if is_age and lows[-1] > bands.OLDEST >= values.max():
        raise ValueError(
            f"Target {target.name!r}: {lows[-1]:g} is not an age. Leave out a code for all or unknown ages."
        )
    skips = bool((np.diff(lows) != 1).any())
    if skips and (values.dtype.kind == "f" or (is_age and not np.isin(values, lows).all())):
        return wanted
    left_out = values[(values >= lows[0]) & ~np.isin(np.floor(values), lows)]
    if len(left_out) and (skips or is_age):
        messages.warn(
            f"Target {target.name!r} counts those whose {target.by} is exactly {checks.listing(groups)}, and not "
            f"{left_out[0]:g}. For bands, give by={{{target.by!r}: {list(bands.cuts(wanted.values()))}}}."
        )
    for group in groups if values.dtype.kind != "f" and not is_age else ():
        checks.require_known(f"group of {target.by}", wanted[group].low, values.tolist())
    return {group: Band(band.low, band.low + 1) for group, band in wanted.items()}


def _among_levels(target: TargetData, levels: tuple[object, ...]) -> Grouped:
    """Groups are levels by name, or else bands: those of several levels, or several that make up a level."""
    names, groups = list(map(str, levels)), target.rows["group"].unique().tolist()
    unknown = [group for group in groups if group not in names]
    if not unknown and target.bands is None:
        return Grouped(target, {group: (group,) for group in groups})
    if not all(map(bands.parse, [*names, *groups])):
        raise ValueError(
            checks.unknown(f"group of {target.by}", unknown[0], names)
            if unknown
            else f"Target {target.name!r}: the levels of {target.by!r} are not bands. Give by={target.by!r} alone."
        )
    own, wanted = bands.read(names, f"The levels of {target.by!r}", gaps=True), _wanted(target)
    members: dict[str, tuple[object, ...]] = {}
    merged = {}
    for group, band in wanted.items():
        level = next((at for at, each in enumerate(own) if each.holds(band)), None)
        if (inside := bands.parts(band, own)) is not None:
            members[group] = tuple(names[at] for at in inside)
        elif level is not None and bands.tile(own[level], filter(own[level].holds, wanted.values())):
            merged[group], members[names[level]] = names[level], (names[level],)
        else:
            raise ValueError(
                f"Target {target.name!r}: the group {group!r} is not made of whole levels of {target.by!r}, "
                f"{checks.listing(names)}, nor does it make up one with other groups. Use bands that share their "
                f"bounds, or make {target.by!r} a number."
            )
    return Grouped(_added_up(target, merged) if merged else target, members)


def _added_up(target: TargetData, merged: dict[str, str]) -> TargetData:
    """A target with some groups added into wider ones. A period is a gap unless all of the parts have a value."""
    what = f"Target {target.name!r}: the groups {checks.listing(merged)} are finer than the levels of {target.by!r}"
    rows = target.rows.assign(group=target.rows["group"].replace(merged))
    settings = rows.columns.intersection(SETTINGS)
    summed = [name for name in ("population", "background", "sd") if name in settings]
    periods = rows.groupby(["group", "first", "last"], sort=False, dropna=False)
    if (
        target.per is not None
        or any(isinstance(x, str) for name in summed for x in rows[name])
        or (periods[list(settings.difference(summed))].nunique() > 1).any(axis=None)
    ):
        raise ValueError(
            f"{what}, and only counts with the same settings can be added up. Combine them yourself (rates by a mean "
            "that is weighted by population), or give the model finer levels."
        )
    needed = rows["group"].map(pd.Series(list(merged.values())).value_counts()).fillna(1)
    complete, leading = periods["value"].transform("size") == needed, periods.cumcount() == 0
    for name in ("value", *summed):
        power = 2 if name == "sd" else 1  # independent errors add their variances
        total = (rows[name].astype(float) ** power).groupby(periods.ngroup()).transform("sum")
        rows[name] = (total ** (1 / power)).astype(rows[name].dtype)
    if not (complete & (needed > 1)).any():
        raise ValueError(f"{what}, and they have no period in common in which to add them up.")
    gaps = int((leading & ~complete).sum())
    messages.say(f"{what}, and are added up." + f" {gaps} sums lack a part, and are left out." * (gaps > 0))
    return replace(target, rows=rows[leading & complete].reset_index(drop=True))
