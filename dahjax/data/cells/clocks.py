"""Times of day and their zones, and the one clock on which a patient's nights are counted."""

import datetime
import re
import zoneinfo

import numpy as np
import pandas as pd

_CLOCK = re.compile(
    r"(?:[T:]|,? +(?:at )?)(\d\d?):(\d\d)(?::(\d\d(?:[.,]\d+)?))? ?(?:([ap])\.?m\.?)?"
    r" ?(Z|UTC|GMT|(?-i:[A-Z]{1,3}[SDE]T))? ?(?:([+-])(\d\d)(?::?(\d\d))?)?$|(?<=\d)T\d\d$",
    re.IGNORECASE,
)
_ZONES_AT = {
    -8: "PST", -7: "PDT MST", -6: "MDT CST", -5: "CDT EST", -4: "EDT", 0: "Z UTC GMT WET", 1: "BST CET WEST",
    2: "CEST EET SAST", 3: "EEST", 8: "AWST", 9: "JST KST", 10: "AEST", 11: "AEDT", 12: "NZST", 13: "NZDT",
}  # fmt: skip
_HOURS_AHEAD = {zone: hours for hours, zones in _ZONES_AT.items() for zone in zones.split()}
MINUTES_A_DAY = 1_440


def date_and_time(text: str) -> tuple[str, float, float]:
    """The date's text, the time as a fraction of a day, and the minutes ahead of UTC. NaN is none."""
    clock = _CLOCK.search(text)
    if clock is None:
        return text, 0.0, np.nan
    hour, minute, second, half, zone, sign, zone_hours, zone_minutes = clock.groups()
    hours, minutes, seconds = int(hour or 0), int(minute or 0), int((second or "0")[:2])
    if half:
        hours = hours % 12 + 12 * (half.lower() == "p") if hours <= 12 else hours
    exists = hours < 24 and minutes < 60 and seconds < 60
    ahead = 60 * _HOURS_AHEAD.get((zone or "").upper(), np.nan)
    if sign:
        ahead = int(f"{sign}1") * (60 * int(zone_hours) + int(zone_minutes or 0))
    return (
        text[: clock.start()],
        (3600 * hours + 60 * minutes + seconds) / 86_400 if exists else np.nan,
        ahead,
    )


def minutes_ahead(stamps: pd.Series | pd.DatetimeIndex) -> np.ndarray:
    """How far each typed time's clock is ahead of UTC, or NaN if it has no zone."""
    times = pd.DatetimeIndex(stamps)
    if times.tz is None:
        return np.full(len(times), np.nan)
    return np.asarray((times.tz_localize(None) - times.tz_convert(None)) / pd.Timedelta(minutes=1))


def on_one_clock(days: np.ndarray, ahead: np.ndarray) -> bool:
    """Whether the offsets are one, or the winter and summer times of one place."""
    known = np.isfinite(days + ahead)
    days, ahead = days[known], ahead[known]
    offsets = np.unique(ahead)
    if len(offsets) != 2 or offsets[1] - offsets[0] != 60:
        return len(offsets) < 2
    seconds = np.rint(days * 86_400 - ahead * 60).astype(np.int64)
    moments = pd.DatetimeIndex(seconds.astype("datetime64[s]"), tz="UTC")
    telling = {moments[ahead == offset][0].to_pydatetime(): offset for offset in offsets}
    for zone in map(zoneinfo.ZoneInfo, zoneinfo.available_timezones()):
        fits = all(
            moment.astimezone(zone).utcoffset() == datetime.timedelta(minutes=offset)
            for moment, offset in telling.items()
        )
        if fits and (minutes_ahead(moments.tz_convert(zone)) == ahead).all():
            return True
    return False
