import numpy as np
import pytest

from velflow import VelflowError, VelflowWarning
from velflow.formats.picks.reader import read_pick_file

CSV = "cdp,time_s,velocity_m_s\n10,0.5,1500.5\n10,1.25,2000\n20,2,2500\n"
SEMICOLONS = CSV.replace(",", ";").replace(".", ",")
SU = "cdp=10,20\ntnmo=0.5,1.25\nvnmo=1500.5,2000\ntnmo=2\nvnmo=2500\n"
VFUNC = "VFUNC         10\n     500  1500.5    1250    2000\nVFUNC         20\n    2000    2500\n"
SAVED = {
    "semicolons and decimal commas": SEMICOLONS,
    "tabs": CSV.replace(",", "\t"),
    "blanks": CSV.replace(",", "   "),
    "a title": f"Line 7: picks of time and velocity\n\n{CSV}",
    "Excel's empty rows": SEMICOLONS.replace("\n", "\n;;\n"),
    "other columns in another order": "Vrms (m/s),note,TWT [ms],CMP No.\n"
    '2500,"a, b",2000,20\n2000,,1250,10\n1500.5,,500,10\n',
    "a row of units": CSV.replace("time_s,velocity_m_s", "time,velocity\n,s,m/s"),
    "milliseconds, unsaid": "cdp,t,v\n10,500,1500.5\n10,1250,2000\n20,2000,2500\n",
    "thousands": "cdp;time_s;velocity\n10;0,5;1.500,5\n10;1,25;2.000\n20;2;2.500\n",
    "km/s": "cdp,time_s,velocity_km_s\n10,0.5,1.5005\n10,1.25,2\n20,2,2.5\n",
    "Z for time, negative": "CDP,Z,Vrms\n10,-500,1500.5\n10,-1250,2000\n20,-2000,2500\n",
    "columns that others fill better": "X,Y,cdp,Z,TWT,Vint,Vrms\n"
    ",,10,9,500,1,1500.5\n,,10,9,1250,1,2000\n,,20,9,2000,1,2500\n",
    "one line, named once": "Line,cdp,t,v\nA,10,500,1500.5\n,10,1250,2000\n,20,2000,2500\n",
    "SU on a command line": f"sunmo {' '.join(SU.split())} smute=2 # picked\n",
    "VFUNC with comments": f"* line 7\n{' '.join(VFUNC.split(' '))}END\n",
}


def read(folder, content, **units):
    (folder / "picks.txt").write_bytes(content.encode() if isinstance(content, str) else content)
    return read_pick_file(folder / "picks.txt", **units)


def assert_is_the_sample(picks):
    assert {name: values.tolist() for name, values in picks.keys.items()} == {"cmp": [10, 20]}
    assert picks.start.tolist() == [0, 2, 3]
    np.testing.assert_allclose(picks.time, [0.5, 1.25, 2])
    np.testing.assert_allclose(picks.velocity, [1500.5, 2000, 2500])


@pytest.mark.parametrize("text", [CSV, SU, VFUNC], ids=["csv", "su", "vfunc"])
@pytest.mark.parametrize(
    "save",
    [
        lambda text: text,
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.replace("\n", "\r\n").encode("utf-16"),
        lambda text: text.encode("utf-16-be"),
        lambda text: text.replace("\n", "\r"),
        lambda text: text.replace("\n", "\n\n").rstrip(),
        str.upper,
        str.lower,
    ],
)
def test_every_format_however_an_editor_saves_it(text, save, tmp_path):
    assert_is_the_sample(read(tmp_path, save(text)))


@pytest.mark.parametrize("text", SAVED.values(), ids=SAVED)
def test_files_as_people_write_them(text, tmp_path):
    assert_is_the_sample(read(tmp_path, text))


def test_full_vfunc_fields_may_run_together(tmp_path):
    picks = read(tmp_path, "VFUNC   1234567812345679\n500.00001500.5001250.0002000.000\n")
    assert (picks.keys["inline"], picks.keys["crossline"]) == (12345678, 12345679)
    assert picks.velocity.tolist() == [1500.5, 2000]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("cdp,time_s,v\n1,500,1500\n1,1500,2000\n", "should be in s.*looks like ms.*--time-unit"),
        ("cdp,time_ms,v\n1,0.5,1500\n1,1.5,2000\n", "should be in ms.*looks like s"),
        ("cdp,time,v\n1,20,1500\n1,60,2000\n", "could be in either"),
        ("tnmo=500,1500\nvnmo=1500,2000\n", "should be in s"),
        ("VFUNC 1\n0.5 1500 1.5 2000\n", "should be in ms"),
        ("cdp,time_s,v\n1,1,1.5\n", "unlikely in m/s.*--velocity-unit"),
        ("cdp,time_s,v\n1,1,5000\n1,2,9000\n", "unlikely in m/s"),
        ("cdp;time;v\n1;1.500;1500\n1;800;1400\n", "line 2: 1.500 may be 1.500 or 1500"),
        (CSV.replace("2000", "fast"), "line 3: 'fast' is not a number"),
        (CSV.replace("2000", ""), "line 3: the velocity is missing"),
        (CSV.replace("2000", "-2000"), "line 3: .* not positive"),
        (CSV.replace("1.25", "1,25"), "line 3: there are 4 values"),
        (CSV.replace("1.25", "0.5"), "two different velocities"),
        (SU.replace("tnmo=2\n", ""), "2 CDPs.*1 tnmo"),
        (VFUNC.replace("    2500", ""), "line 3: .*not pairs"),
        ("CDP,TWT,Vavg\n1,500,1500\n", "line 1: .*names the velocity.*Not recognised: 'Vavg'"),
        ("Title\nCDP;Z (m);V\n1;500;1500\n", r"line 2: .*names the time.*'Z \(m\)'"),
        ("a b c\n1 500 1500\n", "time or velocity.*'a', 'b', 'c'"),
        ("SP,t,v\n1,1,1500\n2,0.5,1400\n", "time goes back.*Not recognised: 'SP'"),
        ("cdp,t,v\n1,-500,1500\n1,900,2000\n", "-500 is long before zero"),
        ("1,2,3\n", "no picks were found"),
        (b"\x00\x01\x02" * 9, "not a text file"),
    ],
)
def test_doubt_is_never_settled_silently(text, message, tmp_path):
    with pytest.raises(VelflowError, match=message):
        read(tmp_path, text)


def test_the_user_can_settle_or_overrule_a_unit(tmp_path):
    assert read(tmp_path, "time,v\n20,1500\n60,2000\n", time_unit="ms").time[-1] == 0.06
    with pytest.warns(VelflowWarning, match="read in ms, as asked"):
        assert read(tmp_path, "tnmo=500\nvnmo=1500\n", time_unit="ms").time == 0.5


@pytest.mark.parametrize("heading", ["Line", "LINE_NAME", "Survey", "Seismic line", "Profile no."])
@pytest.mark.parametrize("other_cdp", [10, 30])
def test_two_lines_are_never_merged(heading, other_cdp, tmp_path):
    header, *rows = CSV.splitlines()
    text = "\n".join([f"{heading},{header}", f"B 2,{other_cdp},1,3000", *(f"7,{x}" for x in rows)])
    with pytest.raises(VelflowError, match=f"'{heading}' names 'B 2', '7'.*--pick-line 'B 2'"):
        read(tmp_path, text)
    with pytest.raises(VelflowError, match="'B 2', '7', but not 'C'"):
        read(tmp_path, text, line="C")
    assert_is_the_sample(read(tmp_path, text, line="7"))


def test_one_line_name_in_two_surveys(tmp_path):
    text = "survey,line,cdp,t,v\nOld,A,1,1,1500\nNew,A,1,2,2000\n"
    with pytest.raises(VelflowError, match="'Old/A', 'New/A'"):
        read(tmp_path, text, line="A")
    assert read(tmp_path, text, line="New/A").velocity.tolist() == [2000]


def test_line_beside_a_crossline_is_the_inline(tmp_path):
    picks = read(tmp_path, "Line,Xline,t,v\n5,1,1,1500\n6,1,1,1600\n")
    assert picks.keys["inline"].tolist() == [5, 6]


def test_a_column_that_may_be_the_place_is_named(tmp_path):
    with pytest.warns(VelflowWarning, match="one function for all CMPs.*'Station'"):
        read(tmp_path, "Station,t,v\n1,0.5,1500\n2,1,1600\n")


@pytest.mark.parametrize("heading", ["Vint", "Interval velocity (m/s)", "INT_VEL"])
def test_interval_velocities_are_those_of_the_layers_above(heading, tmp_path):
    picks = read(tmp_path, f"cdp,twt,{heading}\n1,400,1500\n1,1000,3000\n2,400,2000\n")
    time = np.linspace(0.01, 1, 100)
    exact = np.sqrt(np.cumsum(np.where(time < 0.405, 1500.0, 3000) ** 2) * 0.01 / time)
    first = slice(*picks.start[:2])
    found = np.interp(time, picks.time[first], picks.velocity[first])
    np.testing.assert_allclose(found, exact, rtol=0.006)
    np.testing.assert_allclose(found[[39, 99]], exact[[39, 99]], rtol=1e-9)
    np.testing.assert_allclose(picks.velocity[picks.start[1] :], 2000)
    with pytest.warns(VelflowWarning, match="layers' tops"):
        read(tmp_path, f"twt,{heading}\n0,1500\n400,3000\n")
