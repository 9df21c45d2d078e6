"""Gwyddion's own files as channels: .gwy of either generation, and .gsf."""

import re
import struct
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from parqlb.surfaces.lengths import nanometres
from parqlb.surfaces.microscopes.channel import Channel, size_in_nm
from parqlb.surfaces.microscopes.libraries import as_file

_VALUE_BYTES = {"b": 1, "c": 1, "i": 4, "q": 8, "d": 8}
_OLD_TYPES = {16: "c", 20: "b", 24: "i", 40: "q", 60: "d", 64: "s", 80: "o"}  # GLib's numbers


def read_gsf(content: bytes) -> list[Channel]:
    import gsffile

    # The library fails on a second "=" in a line, as in a title.
    text, zero, data = content.partition(b"\0")
    text = re.sub(rb"(?m)(?<==).*$", lambda value: value[0].replace(b"=", b":"), text)
    with as_file(text + zero + data, "scan.gsf") as path:
        picture, header = gsffile.read_gsf(path)
    sides = header.get("XReal", 0), header.get("YReal", 0)
    units = header.get("XYUnits", ""), header.get("ZUnits", "")
    return [_channel(header.get("Title") or "image", picture, sides, *units)]


def read_gwy(content: bytes) -> list[Channel]:
    from gwyfile.objects import GwyObject

    def field(key: str) -> Any:
        return GwyObject.frombuffer(items[key].replace(b"unitstr\0s\xb5", b"unitstr\0su"))

    is_old = content.startswith(b"GWYO")
    items = dict(_items(content, is_old))
    channels = []
    for n in sorted(int(key.split("/")[1]) for key in items if re.fullmatch(r"/\d+/data", key)):
        image = field(f"/{n}/data")
        units = [image.get(f"si_unit_{axes}", {}).get("unitstr", "") for axes in ("xy", "z")]
        if is_old:  # the prefix was only for display
            units = ["m" if nanometres(unit) else unit for unit in units]
        title = items.get(f"/{n}/data/title", b"").rstrip(b"\0").decode(errors="replace")
        sides = image.get("xreal", 0), image.get("yreal", 0)
        channel = _channel(title or f"image {n + 1}", image.data, sides, *units)
        if f"/{n}/mask" in items:
            channel = _masked(channel, field(f"/{n}/mask").data > 0)
        channels.append(channel)
    return channels


def _items(content: bytes, is_old: bool) -> Iterator[tuple[str, bytes]]:
    """The container's keys and values.

    The library cannot open an old container, nor one with a file's name that is not UTF-8.
    """
    at = content.index(b"\0") + 5
    end = at + struct.unpack_from("<I", content, at - 4)[0]
    if end > len(content):
        raise EOFError(f"it has {len(content)} of its {end} bytes")
    while at < end:
        name = at + 4 * is_old
        after = content.index(b"\0", name)
        if is_old:
            kind, start = _OLD_TYPES[struct.unpack_from("<I", content, at)[0]], after + 1
        else:
            kind, start = chr(content[after + 1]), after + 2
        at = start + _VALUE_BYTES[kind] if kind not in "so" else content.index(b"\0", start) + 1
        if kind == "o":  # the name of its type is followed by its size
            at += 4 + struct.unpack_from("<I", content, at)[0]
        yield content[name:after].decode("latin-1"), content[start:at]


def _channel(
    name: str, picture: np.ndarray, sides: tuple[float, float], xy_unit: str, z_unit: str
) -> Channel:
    warnings = tuple(
        f"its {what} taken to be in {unit}, as it says, but Gwyddion would read them as m; set "
        f"{key} if that is meant"
        for what, unit, key in (
            ("sides are", xy_unit, "file_size"),
            ("values are", z_unit, "file_z_unit"),
        )
        if nanometres(unit) not in (None, nanometres("m"))
    )
    size = size_in_nm(sides, xy_unit, xy_unit)
    aliases = (re.sub(r"(?i)\W*\b(forward|backward)\W*$", "", name),)
    return Channel(name, picture, z_unit or None, size, aliases, warnings)


def _masked(channel: Channel, mask: np.ndarray) -> Channel:
    """A mask may mark bad pixels, or the very bubble that is wanted. One value is a placeholder."""
    hidden = channel.picture[mask]
    hidden = hidden[np.isfinite(hidden)]
    if np.unique(hidden).size <= 1:
        return replace(channel, picture=np.where(mask, np.nan, channel.picture))
    warning = (
        f"the {hidden.size} pixels under its mask are used as they are; if they are bad, apply "
        "Gwyddion's Interpolate Data Under Mask, and in either case remove the mask"
    )
    return replace(channel, warnings=(*channel.warnings, warning))
