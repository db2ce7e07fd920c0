"""The right velocities of the public test files, and how near a picker must come to them.

Each pick is (CMP, time in s, velocity in m/s, limit). Those of the Viking Graben and of CMP 601 are
Dave Hale's, the former from a few kilometres away; those of Loma Blanca are its authors'.
"""

import numpy as np


def _at(cmp, limit, *picks):
    return [(cmp, time, velocity, limit) for time, velocity in picks]


PUBLISHED = {
    "field/viking_gather.sgy": [
        *_at(None, 0.04, (0.646, 1575), (0.846, 1687), (1.15, 1817), (1.511, 1938), (1.825, 1980)),
        *_at(None, 0.08, (2.49, 2446), (2.985, 2735)),
    ],
    "field/cdp601to610.su": "field/cdp601_picks.csv",
    "field/loma_blanca.sgy": [
        *_at(28, 0.08, (0.120, 236), (0.169, 276), (0.199, 283)),
        *_at(44, 0.08, (0.142, 246), (0.203, 272), (0.227, 282)),
    ],
    "reports/shallow_land.sgy": _at(None, 0.03, (0.04, 600), (0.07, 750), (0.1, 900)),
    "reports/short_streamer.sgy": _at(None, 0.03, (0.008, 1480), (0.014, 1560)),
}


def picks_of(picks, data):
    """A value of `PUBLISHED` as a list, since it may name a table in the folder `data`."""
    if not isinstance(picks, str):
        return picks
    table = np.genfromtxt(data / picks, delimiter=",", skip_header=1)
    return [(int(cmp), t, v, 0.025) for cmp, t, v in table if 0.6 < t < 3.5]


def errors_against(field, picks, data):
    """Each pick's relative error in `field`, and its limit."""
    picks, velocity = picks_of(picks, data), field.stacking_velocity
    found = [velocity.sel(cmp=cmp or field.cmp[0]).interp(time=time) for cmp, time, *_ in picks]
    published, limit = np.array([pick[2:] for pick in picks]).T
    return np.array(found) / published - 1, limit
