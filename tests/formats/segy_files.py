"""Small SEG-Y and SU files built byte by byte, independently of velflow's reader and writer."""

import struct
from dataclasses import dataclass, field, replace

import numpy as np

# name: (first byte, struct code)
WORDS = {
    "sequence": (1, "i"),
    "shot": (9, "i"),
    "channel": (13, "i"),
    "cdp": (21, "i"),
    "trace_id": (29, "h"),
    "offset": (37, "i"),
    "scalar": (71, "h"),
    "source_x": (73, "i"),
    "source_y": (77, "i"),
    "receiver_x": (81, "i"),
    "receiver_y": (85, "i"),
    "coordinate_units": (89, "h"),
    "delay": (109, "h"),
    "samples": (115, "H"),
    "interval": (117, "H"),
    "cdp_x": (181, "i"),
    "cdp_y": (185, "i"),
    "inline": (189, "i"),
    "crossline": (193, "i"),
    "time_scalar": (215, "h"),
    "job": (3201, "i"),
    "binary_interval": (3217, "H"),
    "binary_samples": (3221, "H"),
    "format": (3225, "H"),
    "measurement": (3255, "H"),
    "extended_samples": (3269, "I"),
    "extended_interval": (3273, "d"),
    "byte_order_mark": (3297, "I"),
    "revision": (3501, "B"),
    "minor_revision": (3502, "B"),
    "text_headers": (3505, "h"),
    "trace_headers": (3507, "H"),
    "trace_count": (3513, "Q"),
    "first_trace": (3521, "Q"),
    "trailers": (3529, "i"),
}
TYPES = {
    2: "i4",
    3: "i2",
    5: "f4",
    6: "f8",
    8: "i1",
    9: "i8",
    10: "u4",
    11: "u2",
    12: "u8",
    16: "u1",
}
CMPS, FOLD, SAMPLES = 6, 4, 50


def text_block(text, encoding="cp037"):
    return text.ljust(3200).encode(encoding)


def ibm_word(value):
    """The nearest normalised IBM float."""
    if value == 0:
        return 0
    exponent, fraction = 64, abs(float(value))
    while fraction >= 1:
        exponent, fraction = exponent + 1, fraction / 16
    while fraction < 1 / 16:
        exponent, fraction = exponent - 1, fraction * 16
    return (value < 0) << 31 | exponent << 24 | min(round(fraction * 2**24), 2**24 - 1)


def encode(samples, code, order):
    if code == 1:
        return struct.pack(f"{order}{len(samples)}I", *map(ibm_word, samples.tolist()))
    if code in (7, 15):
        name = "big" if order == ">" else "little"
        return b"".join(int(value).to_bytes(3, name, signed=code == 7) for value in samples)
    return samples.astype(order + TYPES[code]).tobytes()


@dataclass
class File:
    """A file to be. Words are given by their names in WORDS, or as (byte, struct code)."""

    amplitude: np.ndarray
    words: dict
    binary: dict = field(default_factory=dict)
    order: str = ">"
    code: int = 5
    su: bool = False
    text: bytes = text_block("C 1 A TEST LINE")
    before_traces: bytes = b""
    extra_headers: int = 0
    tail: bytes = b""

    def but(self, **changes):
        """A copy with other fields, trace words or binary words."""
        fields = {name: changes.pop(name) for name in vars(self) if name in changes}
        binary = {name: changes.pop(name) for name in list(changes) if WORDS[name][0] > 3200}
        words = self.words | fields.pop("words", {}) | changes
        return replace(self, **fields, words=words, binary=self.binary | binary)

    def traces(self, chosen):
        """A copy with these traces, in this order."""
        count = len(self.amplitude)
        words = {name: np.broadcast_to(x, count)[chosen] for name, x in self.words.items()}
        return replace(self, amplitude=self.amplitude[chosen], words=words)

    def _pack(self, size, words):
        header = bytearray(size)
        for name, value in words.items():
            byte, code = WORDS.get(name, name)
            value = float(value) if code in "fd" else int(value)
            struct.pack_into(self.order + code, header, byte - 1, value)
        return bytes(header)

    def bytes(self):
        count, samples = self.amplitude.shape
        short = samples if samples < 2**16 else 0
        binary = {"binary_interval": 4000, "binary_samples": short, "format": self.code}
        head = self.text + self._pack(3600, binary | self.binary)[3200:] + self.before_traces
        parts = [] if self.su else [head]
        words = {"sequence": np.arange(count) + 1, "samples": short, "interval": 4000} | self.words
        words = {name: np.broadcast_to(values, count) for name, values in words.items()}
        for index, trace in enumerate(self.amplitude):
            row = {name: values[index] for name, values in words.items()}
            parts += [self._pack(240 * (1 + self.extra_headers), row)]
            parts += [encode(trace, self.code, self.order)]
        return b"".join(parts) + self.tail

    def write(self, path):
        path.write_bytes(self.bytes())
        return path


def line(cmps=CMPS, fold=FOLD, samples=SAMPLES):
    """A clean 2-D line along x, in CMP order. Its amplitudes fit every sample format exactly."""
    cmp, channel = np.divmod(np.arange(cmps * fold), fold)
    offset, midpoint = 100 + 50 * channel, 10_000 + 25 * cmp
    amplitude = np.random.default_rng(1).integers(1, 120, (cmps * fold, samples))
    words = {
        "shot": 1000 + cmp - channel,
        "channel": channel + 1,
        "cdp": 101 + cmp,
        "trace_id": 1,
        "offset": offset,
        "scalar": 1,
        "source_x": midpoint - offset // 2,
        "source_y": 70_000,
        "receiver_x": midpoint + offset // 2,
        "receiver_y": 70_000,
    }
    return File(amplitude.astype(np.float32), words)


def volume(inlines=3, crosslines=4):
    """A clean 3-D survey with no CDP numbers: inlines run along x, 50 apart."""
    clean = line(inlines * crosslines)
    inline, crossline = np.divmod(clean.words["cdp"] - 101, crosslines)
    x, y, half = 10_000 + 25 * crossline, 70_000 + 50 * inline, clean.words["offset"] // 2
    ends = {"source_x": x - half, "receiver_x": x + half, "source_y": y, "receiver_y": y}
    return clean.but(cdp=0, inline=inline + 1, crossline=crossline + 1, **ends)


NO_POSITIONS = dict.fromkeys(("source_x", "source_y", "receiver_x", "receiver_y"), 0)
