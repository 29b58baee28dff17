"""SAS's display formats, which show what a stored number counts."""

import re
from collections.abc import Mapping

import pandas as pd

from bayes_pwr.columns.frames import DURATION_UNITS

# pyreadstat misses some of these, and takes DTDATE's seconds for days. Each is a whole name, since a user's own
# format may begin like one.
_SECONDS_SINCE_1960 = re.compile(
    r"DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|WEEKV|YEAR|YYQC)|(B|E|IS)8601(D[NTXZ]|LX)|EURDFDT"
    r"|NLDATM(AP|DT|[LMSWZ]|MD[LMS]?|MN|T[MZ]|W[NZ]|YM[LMS]?|YQ[LMS]?|YR|YW)?"
)
_DAYS_SINCE_1960 = re.compile(
    r"DATE|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|YYMON|YYWEEK[UVW]|MONYY|WEEKDAT[EX]|WORDDAT[EX]"
    r"|(B|E|IS)8601DA|NLDATE([LMSW]|MD[LMS]?|MN|WN|YM[LMS]?|YQ[LMS]?|YR|YW)?|EURDF(DD|DE|DN|DWN|MN|MY|WDX|WKX)"
    r"|JUL(DAY|IAN)|MINGUO|NENGO|DAY|DOWNAME|MONNAME|MONTH|QTRR?|WEEK(DAY|[UVW])|YEAR"
)
_SECONDS = re.compile(r"TIME|TIMEAMPM|HHMM|HOUR|MMSS|TOD|(B|E|IS)8601(T[MZ]|LZ)")
_WIDTH = re.compile(r"\d*\.?\d*$")


def with_times(frame: pd.DataFrame, formats: Mapping[str, str | None]) -> pd.DataFrame:
    """With dates for the numbers that count from 1960, and days for those that count seconds."""
    units = {}
    for name in frame.select_dtypes(float):
        sas_format = _WIDTH.sub("", (formats[name] or "").strip().upper())
        if _SECONDS_SINCE_1960.fullmatch(sas_format):
            frame[name] = pd.to_datetime(frame[name], unit="s", origin="1960-01-01", errors="coerce")
        elif _DAYS_SINCE_1960.fullmatch(sas_format):
            frame[name] = pd.to_datetime(frame[name], unit="D", origin="1960-01-01", errors="coerce")
        elif _SECONDS.fullmatch(sas_format):
            frame[name] = frame[name] / 86_400
            units[name] = "seconds"
    frame.attrs[DURATION_UNITS] = units
    return frame
