"""Tell a row of units from a row of names."""

from __future__ import annotations

import re
from collections.abc import Sequence

# This matches the symbol of a unit with an optional SI prefix, such as km or hPa.
_SYMBOLS = r"[pnuµμmcdhkMG]?(m|g|s|[lL]|Pa|bar|V|A|Wh?|J|N|Hz|mol|M|S|T|eV|Jy|pc|Ω|[oO]hm|B)|[CFK]"
_WORDS = """
    deg(ree)?s?[a-z]? °[a-z]? % ‰ [$€£] percent pct celsius kelvin fahrenheit north east true
    (milli|centi|kilo|micro)?(met(er|re)|gram|second|volt|lit(er|re))s?
    (minute|hour|day|month|year)s sec min mn hr? d dy mo yr utc gmt ts rn yyyy dd hh mm ss
    psu ppt pp[mb]v? ntu rpm psi mbar mb atm inhg mmhg db[am]? lux lx kts? knots? mph kph
    ft in mi nmi lbs? oz rad mas arcsec mag counts usd eur gbp
    units? unitless dimensionless fraction ratio nm hp cfs feet foot inch(es)? gal [rf][fn]u adu cps
"""
# This matches one unit with an optional power, such as "m2", or a column format such as "15s".
_TOKEN = re.compile(
    rf"({_SYMBOLS}|(?i:{'|'.join(_WORDS.split())}))((?<=[a-z])[23]|[²³⁻¹]*)|\d+[sdn]"
)
_SEPARATORS = re.compile(r"[-\s/_.*·^:()]+")
_BRACKETED = re.compile(r"\[(.*)\]|\((.*)\)")
NO_UNIT = re.compile(r"[-–=]*|1|1e-?\d+")


def are_units(fields: Sequence[str]) -> bool:
    """Return whether most fields are units, ignoring "-" and "1". A row of dashes counts too."""
    stated = [field for field in fields if not NO_UNIT.fullmatch(field)]
    if not stated:
        return any(fields) and not any(field[:1].isdigit() for field in fields)
    return 2 * sum(map(_is_unit, stated)) > len(stated)


def _is_unit(field: str) -> bool:
    """Return whether a field is in brackets, or is made only of known units, as "m/s" is."""
    words = [each for each in _SEPARATORS.split(field) if each and not each.isdecimal()]
    return bool(words) and bool(_BRACKETED.fullmatch(field) or all(map(_TOKEN.fullmatch, words)))


def unit_in(field: str) -> str:
    """Return the unit without its brackets, or "" if the field says that there is none."""
    field = field[1:-1].strip() if _BRACKETED.fullmatch(field) else field
    return "" if NO_UNIT.fullmatch(field) else field
