"""The words of a trace header: where they lie, and how to read them."""

from __future__ import annotations

import difflib
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from velflow._errors import InputError
from velflow.formats.segy.samples import ByteOrder, ibm_floats

TRACE_HEADER_BYTES = 240
WORD_TYPES = ("i1", "i2", "i4", "i8", "u1", "u2", "u4", "u8", "f4", "f8", "ibm")


class Word(NamedTuple):
    """A number in a header: its first byte, counted from 1 as the standard does, and its type."""

    byte: int
    type: str

    @property
    def last_byte(self) -> int:
        return self.byte + (4 if self.type == "ibm" else int(self.type[1:])) - 1

    @property
    def span(self) -> slice:
        return slice(self.byte - 1, self.last_byte)

    def __str__(self) -> str:
        return f"bytes {self.byte}-{self.last_byte}"

    def read(self, headers: NDArray[np.uint8], order: ByteOrder) -> NDArray[Any]:
        """This word of each row of (header, byte), as int64 or float64."""
        raw, mark = np.ascontiguousarray(headers[:, self.span]), ">" if order == "big" else "<"
        if self.type == "ibm":
            return ibm_floats(raw.view(f"{mark}u4")[:, 0])
        values = raw.view(mark + self.type)[:, 0]
        with np.errstate(invalid="ignore"):
            return values.astype(np.float64 if self.type[0] == "f" else np.int64)


# SEG-Y revision 1, word after word from byte 1: our name, Seismic Unix's if it differs, the type.
_IN_ORDER = """
    line_sequence/tracl:i4 file_sequence/tracr:i4 shot/fldr:i4 channel/tracf:i4 source_point/ep:i4
    cdp:i4 cdp_trace/cdpt:i4 trace_id/trid:i2 vertical_sum/nvs:i2 horizontal_stack/nhs:i2
    data_use/duse:i2 offset:i4 receiver_elevation/gelev:i4 source_elevation/selev:i4
    source_depth/sdepth:i4 receiver_datum/gdel:i4 source_datum/sdel:i4 source_water_depth/swdep:i4
    receiver_water_depth/gwdep:i4 elevation_scalar/scalel:i2 coordinate_scalar/scalco:i2
    source_x/sx:i4 source_y/sy:i4 receiver_x/gx:i4 receiver_y/gy:i4 coordinate_units/counit:i2
    weathering_velocity/wevel:i2 subweathering_velocity/swevel:i2 source_uphole/sut:i2
    receiver_uphole/gut:i2 source_static/sstat:i2 receiver_static/gstat:i2 total_static/tstat:i2
    lag_a/laga:i2 lag_b/lagb:i2 delay/delrt:i2 mute_start/muts:i2 mute_end/mute:i2 samples/ns:u2
    interval/dt:u2 gain_type/gain:i2 gain_constant/igc:i2 initial_gain/igi:i2 correlated/corr:i2
    sweep_start/sfs:i2 sweep_end/sfe:i2 sweep_length/slen:i2 sweep_type/styp:i2
    start_taper/stas:i2 end_taper/stae:i2 taper_type/tatyp:i2 alias_frequency/afilf:i2
    alias_slope/afils:i2 notch_frequency/nofilf:i2 notch_slope/nofils:i2 low_cut/lcf:i2
    high_cut/hcf:i2 low_cut_slope/lcs:i2 high_cut_slope/hcs:i2 year:i2 day:i2 hour:i2 minute:i2
    second/sec:i2 time_basis/timbas:i2 weighting/trwf:i2 roll_switch_group/grnors:i2
    first_group/grnofr:i2 last_group/grnlof:i2 gap_size/gaps:i2 overtravel/otrav:i2
    cdp_x/cdpx:i4 cdp_y/cdpy:i4 inline/iline:i4 crossline/xline:i4 shotpoint/sp:i4
    shotpoint_scalar:i2 value_unit:i2 transduction_mantissa:i4 transduction_exponent:i2
    transduction_unit:i2 device:i2 time_scalar:i2 source_type:i2 direction_mantissa:i4
    direction_exponent:i2 measurement_mantissa:i4 measurement_exponent:i2 measurement_unit:i2
    unassigned_1:i4 unassigned_2:i4
"""


def _standard() -> tuple[dict[str, Word], dict[str, str]]:
    words, aliases, byte = {}, {}, 1
    for name, alias, kind in re.findall(r"(\w+)/?(\w*):(\w+)", _IN_ORDER):
        words[name], aliases[alias or name] = Word(byte, kind), name
        byte = words[name].last_byte + 1
    return words, aliases


REVISION_1_WORDS, _SU_NAMES = _standard()
# Revision 2 makes three words of the source's direction, where revision 1 is read as two.
_DIRECTIONS = {
    "direction_vertical": Word(219, "i2"),
    "direction_crossline": Word(221, "i2"),
    "direction_inline": Word(223, "i2"),
}
STANDARD_WORDS = dict(sorted((REVISION_1_WORDS | _DIRECTIONS).items(), key=lambda item: item[1]))
REVISION_2_WORDS = {
    name: word
    for name, word in STANDARD_WORDS.items()
    if name not in ("direction_mantissa", "direction_exponent")
}
COORDINATES = ("source_x", "source_y", "receiver_x", "receiver_y", "cdp_x", "cdp_y")
POSITIONS = COORDINATES[:4]
ELEVATIONS = tuple(name for name, word in STANDARD_WORDS.items() if 41 <= word.byte <= 68)
TIMES = tuple(name for name, word in STANDARD_WORDS.items() if 95 <= word.byte <= 114)
#: Each scalar, and the words that it applies to.
SCALED = {"coordinate_scalar": COORDINATES, "elevation_scalar": ELEVATIONS, "time_scalar": TIMES}
SCALAR_OF = {name: scalar for scalar, names in SCALED.items() for name in names}
TIME_SCALARS = (0, 1, 10, 100, 1000, 10_000)  # and their negatives

# Revision 2's first extension holds wider copies, which replace the above unless they are zero.
# No scalar applies to them.
EXTENSION_WORDS = {
    name: Word(TRACE_HEADER_BYTES + byte, kind)
    for name, byte, kind in (
        ("line_sequence", 1, "i8"),
        ("file_sequence", 9, "i8"),
        ("shot", 17, "i8"),
        ("cdp", 25, "i8"),
        ("receiver_elevation", 33, "f8"),
        *((name, 49 + 8 * index, "f8") for index, name in enumerate(ELEVATIONS[1:] + POSITIONS)),
        ("offset", 129, "f8"),
        ("cdp_x", 161, "f8"),
        ("cdp_y", 169, "f8"),
    )
}
EXTENSION_SAMPLES, EXTENSION_INTERVAL = Word(240 + 137, "u4"), Word(240 + 145, "f8")


@dataclass(frozen=True)
class WordPlaces:
    """Where a file's words lie: as the standard says, but for those `given`; None is nowhere."""

    given: Mapping[str, Word | None] = field(default_factory=dict)

    @classmethod
    def parse(cls, text: str) -> WordPlaces:
        """The reverse of `str`."""
        pairs = (part.split("=") for part in text.split())
        return cls({name: parse_word(name, place) for name, place in pairs})

    def __str__(self) -> str:
        return " ".join(
            f"{name}={f'{word.byte}:{word.type}' if word else 'none'}"
            for name, word in sorted(self.given.items())
        )

    def get(self, name: str) -> Word | None:
        return self.given.get(name, STANDARD_WORDS[name])

    def wide(self, name: str) -> Word | None:
        """The word's copy in revision 2's first extension, unless it is placed elsewhere."""
        wide = EXTENSION_WORDS.get(name)
        return wide if self.given.get(name, wide) == wide else None


def word_name(text: str) -> str:
    """Our name for a word, given that or Seismic Unix's."""
    name = text.strip().lower()
    name = _SU_NAMES.get(name, name)
    if name not in STANDARD_WORDS:
        near = difflib.get_close_matches(name, STANDARD_WORDS, cutoff=0.7)
        raise InputError(
            f"There is no word {text!r}; choose from {', '.join(near or STANDARD_WORDS)}."
        )
    return name


def parse_word(name: str, place: str) -> Word | None:
    """Read `BYTE`, `BYTE:TYPE`, or `none` for a word that is to be taken as zero."""
    standard = STANDARD_WORDS[word_name(name)]
    if place.strip().lower() == "none":
        return None
    match = re.fullmatch(r"\s*([0-9]{1,5})(?::(\w+))?\s*", place)
    if not match or int(match[1]) < 1 or (match[2] and match[2].lower() not in WORD_TYPES):
        raise InputError(
            "Write it as NAME=BYTE:TYPE, as in offset=37:i4. "
            f"Bytes count from 1, and the types are {', '.join(WORD_TYPES)}."
        )
    return Word(int(match[1]), (match[2] or standard.type).lower())


def name_or_place(text: str) -> str | Word:
    """A word's name; or, for `BYTE:TYPE`, the word that lies there."""
    place = parse_word("shot", text) if text.strip()[:1].isdigit() else None
    return place or word_name(text)


def apply_scalar(values: NDArray[Any], scalar: NDArray[Any]) -> NDArray[np.float64]:
    """Scale as SEG-Y does: a positive scalar multiplies, a negative one divides, zero is one."""
    return values * np.where(scalar > 0, scalar, 1.0) / np.where(scalar < 0, -scalar, 1.0)
