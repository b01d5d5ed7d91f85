"""Times and datetimes as ISO 8601 text, with the zone and the fold, which that text cannot say.

A zone travels as its IANA name. Those of dateutil and pytz get the library's name in front, as in
`dateutil/Europe/Berlin`, because the libraries do arithmetic across a clock change differently.
"""

import os
import re
import sys
from functools import cache
from typing import Any

from sigmaq.values.problems import CannotTravelError, UnknownZoneError

_UTC_NAMES = ("UTC", "Etc/UTC")
_ZONE_FILE = re.compile(r"tzfile\('(.+)'\)")  # dateutil gives a zone's file only in its repr


def write(value: Any) -> object:
    zone = _zone_name(value)
    return [value.isoformat(), zone, value.fold] if zone or value.fold else value.isoformat()


def read(kind: Any, parts: Any) -> object:
    if isinstance(parts, str):
        return kind.fromisoformat(parts)
    text, zone, fold = parts
    value = kind.fromisoformat(text).replace(fold=fold)
    if zone is None:
        return value
    library, _, name = zone.partition("/")
    if library == "pytz":
        return _in_pytz_zone(value, name)
    if library == "dateutil" and name in _known_zones():
        from dateutil.tz import gettz

        return value.replace(tzinfo=gettz(name))
    if zone in _known_zones():
        from zoneinfo import ZoneInfo

        return value.replace(tzinfo=ZoneInfo(zone))
    raise UnknownZoneError(zone, value)


def _zone_name(value: Any) -> str | None:
    """The name to send for the value's zone, or None if its UTC offset describes the zone fully."""
    zone = value.tzinfo
    if zone is None or type(zone) is sys.modules["datetime"].timezone:
        return None
    library = type(zone).__module__.partition(".")[0]
    if library in ("dateutil", "pytz"):
        name = _dateutil_name(value) if library == "dateutil" else getattr(zone, "zone", None)
        if name and name not in _UTC_NAMES:
            return f"{library}/{name}"
    elif (key := getattr(zone, "key", None)) in _known_zones():
        return str(key)
    if len(set(_offsets_around(value, zone))) > 1:
        raise CannotTravelError(
            f"is in the time zone {zone!r:.60}, which has clock changes but no IANA name: use a "
            "zoneinfo.ZoneInfo, or convert the time to UTC"
        )
    return None


def _dateutil_name(value: Any) -> str | None:
    from dateutil import tz

    zone = value.tzinfo
    if isinstance(zone, tz.tzlocal):
        zone = tz.gettz()
        if _offsets_around(value, zone) != _offsets_around(value, value.tzinfo):
            return None  # TZ has changed since the value was made
    file = _ZONE_FILE.fullmatch(repr(zone))
    return _name_of_file(file[1]) if file else None


def _name_of_file(path: str) -> str | None:
    """The IANA name that ends a zone file's path. A link, such as /etc/localtime, is followed."""
    for spelling in (path, os.path.realpath(path)):
        if (name := spelling.rpartition("/zoneinfo/")[2]) in _known_zones():
            return name
    return None


def _offsets_around(value: Any, zone: Any) -> list[object]:
    """The zone's offset in each month of the value's year, and of the years on either side."""
    from datetime import datetime

    year = min(max(getattr(value, "year", None) or datetime.now().year, 3), 9997)
    months = [(year + step, month) for step in (-1, 0, 1) for month in range(1, 13)]
    return [datetime(*month, 15, tzinfo=zone).utcoffset() for month in months]


def _in_pytz_zone(value: Any, name: str) -> object:
    """Put the value in the named pytz zone at its present offset, or else return it unchanged.

    pytz has one tzinfo for each offset of a zone, and arithmetic never moves a time to another.
    A fixed offset therefore behaves alike, and serves where pytz lacks the zone or is missing.
    """
    try:
        import pytz

        zone = pytz.timezone(name)
    except (ImportError, KeyError):
        return value
    candidates = [zone]
    if hasattr(value, "year") and 1 < value.year < 9999:
        naive = value.replace(tzinfo=None)
        seasons = [naive.replace(month=month, day=15) for month in (1, 7)]
        candidates[:0] = [value.astimezone(zone).tzinfo]
        candidates += [zone.localize(season).tzinfo for season in seasons]
    zoned = (value.replace(tzinfo=candidate) for candidate in candidates)
    return next((each for each in zoned if each.utcoffset() == value.utcoffset()), value)


@cache
def _known_zones() -> set[str]:
    from zoneinfo import available_timezones

    return available_timezones() - {"localtime"}  # that name means another zone at each site
