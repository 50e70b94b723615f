import io

import numpy as np
import pytest

from torchchan.recordings import read
from torchchan.recordings.tables.text import Kind, parse

H = np.random.default_rng(0).normal(size=(12, 5, 2)).round(4).view(complex)[..., 0]
SPELLINGS = {
    "matlab": lambda v: f"{v.real}{v.imag:+}i",
    "spaced": lambda v: f"{v.real} {'-' if v.imag < 0 else '+'} {abs(v.imag)}i",
    "python": lambda v: f"({v.real}{v.imag:+}j)",
    "exponent": lambda v: f"{v.real:.6E}{v.imag:+.6E}j",
}


def rows(spelling="matlab", values=H):
    return [[SPELLINGS[spelling](value) for value in row] for row in values]


def text(cells, delimiter=","):
    return "".join(delimiter.join(map(str, row)) + "\n" for row in cells)


def indexed(cells, labels=range(12)):
    return [[label, *row] for label, row in zip(labels, cells, strict=True)]


@pytest.fixture
def table(tmp_path):
    def load(content, encoding="utf-8", **options):
        (tmp_path / "table.txt").write_bytes(content.encode(encoding))
        return read(tmp_path / "table.txt", **options)

    return load


def same(recording, expected=H):
    values = recording.restore(recording.received)
    return np.array_equal(values, expected, equal_nan=True) and recording.tones is None


@pytest.mark.parametrize("spelling", SPELLINGS)
@pytest.mark.parametrize("delimiter", [",", ", ", ";", "\t", " ", "   "])
def test_mixed_habits_give_the_clean_values(table, spelling, delimiter):
    random = np.random.default_rng([len(spelling), *delimiter.encode()])
    for _ in range(12):
        cells = rows(spelling)
        names = [[], [f"h{k}" for k in range(5)], list(range(5))][random.integers(3)]
        if label := random.choice(["", "index", "time"]):
            cells = indexed(cells, np.arange(12) / 8 if label == "time" else range(1, 13))
            names = [label, *names] if names else []
        lines = text([names, *cells], delimiter).splitlines()
        if "," not in delimiter and random.integers(2):
            lines = [line.replace(".", ",") for line in lines]
        lines.insert(random.integers(13), random.choice(["", " ", delimiter * 4]))
        title = random.choice(["", "Kanal 3, Büro; 2.4 GHz", "# run 7", "2024"])
        ending = random.choice(["\n", "\r\n", "\r"])
        encoding = random.choice(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252", "utf-32"])
        content = ending.join([title, *lines])
        assert same(table(content, encoding)), content


def test_numpy_savetxt_is_read(table):
    for options in ({}, {"delimiter": ","}, {"header": "a b c d e", "footer": "end"}):
        np.savetxt(file := io.StringIO(), H, **options)
        assert same(table(file.getvalue()))


@pytest.mark.parametrize(
    "pattern",
    [
        "re{0} im{0}",
        "Real({0}) Imag({0})",
        "h{0}_re h{0}_im",
        "I{0} Q{0}",
        "sc{0}Re sc{0}Im",
        "re im",
    ],
)
def test_named_parts_pair_up_in_any_arrangement(table, pattern):
    names = np.array([pattern.format(k).split() for k in range(5)])
    parts = np.stack([H.real, H.imag], -1)
    for header, values in (
        (names.ravel(), parts.reshape(12, 10)),
        (names[:, ::-1].ravel(), parts[..., ::-1].reshape(12, 10)),
        (names.T.ravel(), parts.transpose(0, 2, 1).reshape(12, 10)),
    ):
        assert same(table(text([["time", *header], *indexed(values)])))
        quoted = [[f'"{value}"'.replace(".", ",") for value in row] for row in values]
        assert same(table(text([header, *quoted])))


@pytest.mark.parametrize("blank", ["", "NaN", "nan+nanj", "(nan+0j)", "NaN+NaNi", "#N/A"])
@pytest.mark.parametrize("delimiter", [",", ";", "\t"])
def test_blank_cells_are_missing_and_keep_their_place(table, blank, delimiter):
    cells, expected = rows(), H.copy()
    for row, column in [(0, 0), (0, 4), (5, 2), (11, 4), (6, 0), *((row, 3) for row in range(12))]:
        cells[row][column], expected[row, column] = blank, np.nan
    assert same(table(text(cells, delimiter)), expected)
    for lost in (0, 7):
        cells[lost], expected[lost] = [blank] * 5, np.nan
        assert same(table(text([["", *range(5)], *indexed(cells)], delimiter)), expected)


def test_rows_of_units_and_dates_are_not_values(table):
    dates = [f"2024-05-01 12:00:{second:02}" for second in range(12)]
    header = [["when", *"abcde"], ["-", *[""] * 5]]
    assert same(table(text([*header, *indexed(rows(), dates)])))


@pytest.mark.parametrize(
    ("above", "delimiter", "ending"),
    [
        ("Channel log;;;;\n;;;;\nDate;2024;;;\n", ";", ""),
        ("rate,1,carrier,2,3\na,b,c,d,e\n", ",", ""),
        ("a,b,c,d,e\n", ",", ","),
        ("5.18 GHz,5.185 GHz,5.19 GHz,5.195 GHz,5.2 GHz\n", ",", ""),
    ],
)
def test_what_stands_above_the_values_is_not_taken_for_them(table, above, delimiter, ending):
    assert same(table(above + text(rows(), delimiter).replace("\n", ending + "\n")))


def test_spaces_in_a_header_do_not_outvote_its_tabs(table):
    header = [f"{part} part {k}" for k in range(5) for part in ("Real", "Imaginary")]
    assert same(table(text([header, *H.view(float)], "\t")))


def test_a_gap_in_an_index_of_subcarriers_is_a_null_tone(table):
    cells = indexed(rows(values=H.T), [-2, -1, 1, 2, 3])
    for name in ("", "tone"):
        recording = table(text([[name, *range(12)], *cells]), axes=["subcarrier", "time"])
        assert np.diff(recording.tones).tolist() == [1, 2, 1, 1]
        assert np.array_equal(recording.received, H)


def test_a_gap_in_the_index_is_a_lost_symbol(table):
    recording = table(text(indexed(rows(), [*range(6), *range(8, 14)])))
    assert recording.received.shape == (14, 5)
    assert recording.received[6:8].isnan().all()
    assert same(recording)


def test_numbers_in_the_header_place_the_subcarriers(table):
    recording = table(text([["h1", "h3", "h-3", "h-1", "h4"], *rows()]))
    assert recording.tones == (-3, -1, 1, 3, 4)
    assert np.array_equal(recording.received, H[:, [2, 3, 0, 1, 4]])


def test_a_row_for_each_cell_or_for_each_subcarrier_is_understood(table):
    cells = [[t, k, H[t, k].real, H[t, k].imag] for k in range(5) for t in range(12)]
    assert same(table(text([["time", "subcarrier", "re", "im"], *cells])))
    header = ["subcarrier", *(f"t{t}" for t in range(12))]
    recording = table(text([header, *indexed(rows(values=H.T), range(5))]))
    assert np.array_equal(recording.received, H)


def test_parts_settles_real_numbers(table):
    pairs = H.view(float)
    for content in (text(pairs), text(indexed(pairs)), text([["", *range(10)], *indexed(pairs)])):
        with pytest.raises(ValueError, match=r"real numbers only.*parts=pairs"):
            table(content)
        assert same(table(content, parts="pairs"))


def test_decimal_settles_a_mark_that_may_group_thousands(table):
    content = "re;im\n1,250;2,500\n3,125;400\n"
    with pytest.raises(ValueError, match=r"line 2.*'1,250'.*decimal=comma"):
        table(content)
    assert table(content, decimal="comma").received.ravel().tolist() == [1.25 + 2.5j, 3.125 + 400j]


def with_cell(row, column, cell):
    cells = rows()
    cells[row][column] = cell
    return text(cells, ";")


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (with_cell(0, 2, "oops"), "line 1, column 3: 'oops'"),
        (with_cell(0, 0, "#DIV/0!"), "line 1, column 1"),
        (with_cell(4, 1, "(0.5)"), "line 5, column 2"),
        (with_cell(4, 1, "1_0+2i"), "line 5, column 2"),
        (with_cell(4, 1, "1.234,5+2i"), "line 5, column 2"),
        (with_cell(4, 1, "1,5+2i"), "another decimal mark"),
        (text(rows())[:-30], "cut short"),
        (text(rows())[:-9], "cut short"),
        (text([rows()[0][:3], *rows()]), "has 5 cells where line 1 has 3"),
        (text([["n", *"abcde"], *indexed(rows(), [*range(11), "Total"])]), "'Total'"),
        (text([["time", *"abcde"], *indexed(rows(), range(12, 0, -1))]), "does not rise"),
        (text(indexed(rows(), H[:, 0].real)), "column 1 holds only real numbers"),
        (text([["re0", "im0", "re1"], [1, 2, 3], [4, 5, 6]]), "lacks its imaginary part"),
        (text([["a0_h0", "a0_h1", "a0_h2", "a1_h0", "a1_h1"], *rows()]), "perhaps antennas"),
        ("   1.0e-03 *\n\n" + text(rows("spaced"), "  "), "MATLAB's display"),
        ("Dear reader,\nthere is nothing here.\n", "no table of numbers"),
    ],
    ids=lambda value: value[-12:],
)
def test_doubt_is_an_error_that_names_the_place(table, content, cause):
    with pytest.raises(ValueError, match=cause):
        table(content)


@pytest.mark.parametrize(
    ("cell", "value"),
    [("i", 1j), ("-i", -1j), ("3-i", 3 - 1j), ("2.5j", 2.5j), ("(1+-2j)", 1 - 2j),
     ("1e-3-2e+3i", 0.001 - 2000j), ("1e+2i", 100j), ("-,5+,5i", -0.5 + 0.5j), ("1 + 2im", 1 + 2j)],
)  # fmt: skip
def test_short_spellings(cell, value):
    assert parse(cell) == (Kind.COMPLEX, value)


def test_cells_agree_with_pythons_own_parser():
    random, agreed = np.random.default_rng(0), 0
    for _ in range(20000):
        cell = "".join(random.choice(list("0123..e+-+-jj"), random.integers(1, 8)))
        kind, value = parse(cell)
        try:
            expected = complex(cell.replace("+-", "-", 1) if kind == Kind.COMPLEX else cell)
        except ValueError:
            assert kind in (Kind.TEXT, Kind.MISSING), cell
        else:
            assert value == expected, cell
            agreed += 1
    assert agreed > 2000


def test_one_damaged_character_never_moves_other_cells(table):
    random, refused = np.random.default_rng(0), 0
    content = text([["time", *"abcde"], *indexed(rows())])
    for _ in range(400):
        place = random.integers(content.index("\n") + 1, len(content))
        junk = random.choice([*',;\t "\n\0x.-+e(', ""])
        try:
            recording = table(content[:place] + junk + content[place + 1 :])
        except ValueError as error:
            assert isinstance(error.__cause__, ValueError)
            refused += 1
        else:
            values = recording.restore(recording.received)
            assert values.shape == H.shape and (values != H).sum() <= 1, (place, junk)
    assert refused > 200
