"""Applies the CF (Climate and Forecast) conventions in the same way to NetCDF and zarr.

xarray unpacks values (with a scale and an offset) and masks their fill values. It ignores valid
ranges and NetCDF's default fill values, so this module applies those to the decoded values.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from streamgmm.core.arrays import Array
from streamgmm.core.notices import warn
from streamgmm.io.remote import input_errors

Attributes = Mapping[Any, Any]

_PACKING = "scale_factor", "add_offset", "_Unsigned"
CODING = *_PACKING, "_FillValue", "missing_value"
# These attributes name other variables, which hold metadata.
_POINTERS = "coordinates", "bounds", "climatology", "grid_mapping", "cell_measures", "formula_terms"
_OUT_OF_RANGE = (
    "Values outside a variable's valid range, {} to {}, are missing. If that range is out of "
    "date, delete the attribute valid_range, valid_min or valid_max."
)
_FLOAT_FILL = 9.9692e36  # NetCDF's default, rounded down: no measurement comes near it
_UNPACKING_ERROR = 2.0**-22  # twice float32's epsilon, for a product and a sum
_INTEGER_FILLS = {
    "i2": -(2**15) + 1, "i4": -(2**31) + 1, "i8": -(2**63) + 2,
    "u2": 2**16 - 1, "u4": 2**32 - 1, "u8": 2**64 - 2,
}  # fmt: skip


def is_time(attributes: Attributes) -> bool:
    """Return whether the stored numbers stand for dates or durations."""
    units, dtype = (str(attributes.get(key, "")) for key in ("units", "dtype"))
    return " since " in units or dtype.startswith("timedelta64")


def unit_of(attributes: Attributes) -> str | None:
    """Return a variable's unit, or None if it has none. In CF, "1" means dimensionless."""
    unit = attributes.get("units")
    return unit.strip() if isinstance(unit, str) and unit.strip() not in ("", "1") else None


def metadata_names(all_attributes: Iterable[Attributes]) -> set[str]:
    """Return the names of variables that only describe others, such as cell bounds."""
    lists = [str(each.get(key, "")) for each in all_attributes for key in _POINTERS]
    return {word for each in lists for word in each.split() if not word.endswith(":")}


def _decoded(values: Array, coding: Attributes) -> Array:
    """Unpack and mask stored values with xarray."""
    return without_times(_as_dataset(values, coding))["values"].to_numpy() if coding else values


def _as_dataset(values: Array, attributes: Attributes) -> Any:
    """Wrap an array in a Dataset, as the variable "values", so that xarray can decode it."""
    import xarray as xr

    dims = [f"axis{i}" for i in range(values.ndim)]
    return xr.Dataset({"values": (dims, values, dict(attributes))})


def with_times(dataset: Any) -> Any:
    """Decode a Dataset, with its times. If xarray cannot decode the times, they stay numbers."""
    import xarray as xr

    durations = xr.coders.CFTimedeltaCoder(decode_via_units=False)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xr.SerializationWarning)
        try:
            return xr.decode_cf(dataset, decode_timedelta=durations)
        except (ValueError, OverflowError):
            return without_times(dataset)


def without_times(dataset: Any) -> Any:
    """Decode a Dataset, but leave its times as numbers."""
    import xarray as xr

    with input_errors("The CF attributes of a variable cannot be applied"):
        return xr.decode_cf(dataset, decode_times=False, decode_timedelta=False)


def times(values: Array, attributes: Attributes) -> Array:
    """Convert stored numbers to dates or durations. Other values are returned unchanged."""
    if values.dtype.kind not in "iuf":
        return values
    kept = {key: attributes[key] for key in ("units", "calendar", "dtype") if key in attributes}
    return np.asarray(with_times(_as_dataset(values, kept))["values"])


@dataclass(frozen=True)
class Validity:
    """Turns decoded values into NaN where they are out of range, or were never written."""

    low: Any = None
    high: Any = None
    unwritten: Any = None  # NetCDF's default fill value for integers, after decoding
    notice: str | None = None  # a warning for values outside a stated range

    @classmethod
    def of(cls, attributes: Attributes, stored: np.dtype[Any], is_netcdf: bool) -> Validity:
        """Find the valid range and the default fill value, for values of the type ``stored``.

        Both are decoded in the same way as the values, so that they can be compared.
        """
        packing = {key: attributes[key] for key in _PACKING if key in attributes}
        given = np.ravel(attributes.get("valid_range", []))
        pair = given if len(given) == 2 else map(attributes.get, ("valid_min", "valid_max"))
        limits = [_single_number(each) for each in pair]
        if not (packing and _are_unpacked(limits, stored, packing)):
            limits = [None if x is None else _as_decoded(x, stored, packing) for x in limits]
            if np.any(np.less(packing.get("scale_factor", 1), 0)):
                limits.reverse()
        low, high = limits
        notice = None
        if low is not None or high is not None:
            notice = _OUT_OF_RANGE.format(_shown(low), _shown(high))
        if packing:
            low = low if low is None else low - _rounding(low, stored, packing)
            high = high if high is None else high + _rounding(high, stored, packing)
        if stored.kind == "f" and stored.itemsize > 2 and high is None and not packing:
            high = np.float64(_FLOAT_FILL)
        # Outside NetCDF, the largest integers are data, such as saturated pixels.
        fill = _INTEGER_FILLS.get(stored.str[1:]) if is_netcdf else None
        if fill is None or "_FillValue" in attributes or "_Unsigned" in attributes:
            return cls(low, high, None, notice)
        return cls(low, high, _as_decoded(fill, stored, packing), notice)

    def __bool__(self) -> bool:
        return any(each is not None for each in (self.low, self.high, self.unwritten))

    def __call__(self, values: Array) -> Array:
        tests = (np.less, self.low), (np.greater, self.high), (np.equal, self.unwritten)
        for test, limit in tests:
            if limit is not None and (invalid := test(values, limit)).any():
                values = np.where(invalid, np.nan, values)
                if self.notice and test is not np.equal:
                    warn(self.notice)
        return values


@dataclass(frozen=True)
class Decoder:
    """Decodes the stored values of an array that is read without xarray, as xarray would."""

    coding: Attributes  # the attributes for unpacking and masking
    validity: Validity
    # This is a date type for times, although their values stay numbers until ``times`` is called.
    dtype: np.dtype[Any]

    @classmethod
    def of(cls, attributes: Attributes, stored: np.dtype[Any]) -> Decoder:
        """Return the decoder for an array with these attributes and this ``stored`` type."""
        if stored.kind not in "iuf" or not attributes:
            return cls({}, Validity(), stored)
        coding = {key: attributes[key] for key in CODING if key in attributes}
        # A fill value of NaN needs no masking, so it is dropped.
        coding = {key: value for key, value in coding.items() if np.all(value == value)}
        if is_time(attributes):
            return cls(coding, Validity(), np.dtype("datetime64[ns]"))
        return cls(coding, Validity.of(attributes, stored, is_netcdf=False), stored)

    def __call__(self, values: Array) -> Array:
        return self.validity(_decoded(values, self.coding))


def _shown(limit: Any) -> str:
    """Format one end of a valid range for a warning."""
    return "any" if limit is None else f"{limit:g}"


def _single_number(value: Any) -> Any:
    """Return an attribute's value if it is exactly one number, or else None."""
    values = np.ravel(value)
    return values[0] if len(values) == 1 and values.dtype.kind in "iuf" else None


def _as_decoded(limit: Any, stored: np.dtype[Any], packing: Attributes) -> Any:
    """Convert a limit from stored units to physical units, as the values are converted."""
    with np.errstate(all="ignore"):
        cast = np.array([limit]).astype(stored)  # This wraps around, as _Unsigned expects.
    if stored.kind == "f" or cast[0] == limit or "_Unsigned" in packing:
        return _decoded(cast, packing)[0]
    return _decoded(np.array([limit], float), packing)[0]


def _rounding(limit: Any, stored: np.dtype[Any], packing: Attributes) -> Any:
    """Return the tolerance for a limit. Unpacking in float32 may round a valid value past it."""
    scale, offset = packing.get("scale_factor", 1), packing.get("add_offset", 0)
    error = _UNPACKING_ERROR * (np.abs(np.float64(limit)) + np.abs(offset))
    return error if stored.kind == "f" else np.minimum(error, np.abs(scale) / 2)


def _are_unpacked(limits: list[Any], stored: np.dtype[Any], packing: Attributes) -> bool:
    """Return whether the limits are already in physical units, as in files that violate CF."""
    floats = [each for each in limits if isinstance(each, np.floating)]
    if stored.kind == "f" or not floats:
        return False
    ends = np.array([np.iinfo(stored).min, np.iinfo(stored).max], stored)
    low, high = np.sort(_decoded(ends, packing))
    slack = (high - low) / 100
    return all(low - slack <= each <= high + slack for each in floats)
