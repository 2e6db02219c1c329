import contextlib

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fem_epi import InputError
from fem_epi.tables.counts import district_counts
from fem_epi.tables.places import Places, join
from fem_epi.tables.spelling import Names
from fem_epi.tables.table import read_table

REGIONS = ["Forlì-Cesena", "Reggio Emilia"]
PLAIN = "name,cases\nForlì-Cesena,1234567.5\nReggio Emilia,80\n"


@pytest.fixture
def read(tmp_path):
    def run(content, regions=REGIONS, name_column=None, id_column=(), **options):
        path = tmp_path / "cases.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        places = regions if isinstance(regions, Places) else Places(regions)
        table = read_table(path, ["cases"], names=places.names, **options)
        besides = [table.position("cases")]
        joined = join(table, places, name_column=name_column, id_column=id_column, besides=besides)
        return district_counts(joined, "cases"), table.warnings

    return run


@pytest.mark.parametrize(
    "content",
    [
        *(PLAIN.encode(code) for code in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252")),
        PLAIN.replace("\n", "\r\n"),
        PLAIN.replace(",", "\t"),
        "sep=;\nname;cases\nForlì-Cesena;1.234.567,5\nReggio Emilia;80",
        "name;cases\nForlì-Cesena;1\u202f234\u202f567,5\nReggio Emilia;8e1\n",
        "name;cases\nForlì-Cesena;1'234'567.5\nReggio Emilia;80\n",
        'name,cases\nForlì-Cesena,"1,234,567.5"\nReggio Emilia,80\n',
        'name,cases\nForlì-Cesena,"12,34,567.5"\nReggio Emilia,80\n',
        "Cases,,\n,,\n,Name, CASES \n\n,FORLI CESENA,1234567.5\n,,\n, reggio  emilia ,80\n",
        "Cases, by area, 2020\nname;cases\nForli\u0300-Cesena;1234567,5\nReggio Emilia;80\nSource: ISTAT\n",
        "cases,area,name\n1234567.5,North,Forlì-Cesena\n80,North,Reggio Emilia\n1234647.5,,Total\n",
    ],
)
def test_tables_as_spreadsheets_save_them(read, content):
    assert read(content) == ({"Forlì-Cesena": 1234567.5, "Reggio Emilia": 80}, [])


@pytest.mark.parametrize(
    ("first", "second", "decimal", "expected"),
    [
        ("1.234", "5", ",", 1234),
        ("1.234", "5", ".", 1.234),
        ("1.234", "5,5", None, 1234),
        ("1.234", "5.5", None, 1.234),
        ("1,234", "2,000,000", None, 1234),
        ("1.200", "850", None, 1200),
        ("0.234", "5", None, 0.234),
    ],
)
def test_the_decimal_mark_is_given_or_settled_by_the_column(read, first, second, decimal, expected):
    assert read(f"name;cases\na;{first}\nb;{second}", "ab", decimal=decimal)[0]["a"] == expected


@pytest.mark.parametrize(
    ("content", "expected"),
    [('name,cases\na,"1,234"', 1234), ("name,cases\na,1.234", 1.234), ("name;cases;area\na;1.234;0,5", 1234)],
)
def test_a_decimal_mark_taken_from_outside_the_column_is_reported(read, content, expected):
    counts, (warning,) = read(content, "a")
    assert counts == {"a": expected}
    assert f"was read as {expected}" in warning


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("name;cases\nReggio Emilia;1.234", r'line 2.*1\.234 or 1234.*decimal = "\.".*decimal = ","'),
        ("name,cases\n\nRegio Emilia,3", "line 3.*'Regio Emilia' .nearest: 'Reggio Emilia'"),
        ("name,case\nReggio Emilia,3", "Did you mean 'case'"),
        ("name,cases\nReggio Emilia,1,234", "line 2 has more cells"),
        ("name,cases\nReggio Emilia,3\nreggio emilia,4", "also on line 2"),
        ("name,cases\nReggio Emilia,", "line 2.*empty"),
        ("name,cases\nReggio Emilia,-3", "negative"),
        ("name,cases\nReggio Emilia,nan", "not a number"),
        ("name,cases\nReggio Emilia,1e999", "not a number"),
        ("name;cases\nReggio Emilia;1,5\nForlì-Cesena;2.5", "not a number"),
        ("name,cases,cases\nReggio Emilia,1,2", "several columns"),
        ("from,to,cases\nReggio Emilia,Forlì-Cesena,1", "name_column"),
        ("name,cases\n", "no rows"),
        ("", "empty"),
        (b"PK\x03\x04", "Save the sheet as CSV"),
    ],
)
def test_doubtful_tables_name_the_cause(read, content, message):
    with pytest.raises(InputError, match=f"cases.csv: .*{message}"):
        read(content)


def test_absent_regions_and_a_wrong_total_are_reported(read):
    counts, (total, absent) = read("name,cases\nReggio Emilia,3\nTotal,5")
    assert counts == {"Reggio Emilia": 3}
    assert "add up to 3" in total
    assert "Forlì-Cesena" in absent


def test_the_name_column_can_be_chosen(read):
    assert read("from,to,cases\na,b,1", "ab", name_column="to")[0] == {"b": 1}


def match_name(name, known):
    return Names(known).match(name)


def test_names_match_loosely_but_never_by_guessing():
    assert match_name("msila", ["Mila", "M'Sila"]) == "M'Sila"
    assert match_name("lodz", ["Łódź"]) == "Łódź"
    assert match_name("15", ["015", "150"]) == "015"
    assert match_name("PARÁ", ["Pará", "Para"]) == "Pará"
    with pytest.raises(InputError, match="could be"):
        match_name("Parà", ["Pará", "Para"])
    with pytest.raises(InputError, match="no region"):
        match_name("1.11", ["11.1"])


@settings(max_examples=150)
@given(st.text('ab,;\t"\n .01-e\x00²', max_size=30))
def test_any_table_gives_counts_or_our_own_error(read, body):
    with contextlib.suppress(InputError):
        assert all(count >= 0 for count in read(f"name,cases\n{body}", "ab")[0].values())


@pytest.mark.parametrize("cell", ["12500²", "1½", "①"])
def test_a_footnote_mark_is_no_digit(read, cell):
    with pytest.raises(InputError, match=f"line 2.*'{cell}' is not a number"):
        read(f"name,cases\na,{cell}", "a")


@pytest.mark.parametrize(
    ("typed", "known"),
    [("बांदा", "बूंदी"), ("ガキ", "カキ"), ("น่าน", "นาน"), ("Zone 1.11", "Zone 11.1"), ("1²", "12")],
)
def test_vowel_signs_and_the_places_of_digits_tell_names_apart(typed, known):
    assert not Names([known]).candidates(typed)


@pytest.mark.parametrize(
    ("names", "encoding"),
    [
        (["Москва", "Тверь"], "cp1251"),
        (["Łódź", "Kraków"], "cp1250"),
        (["北京", "上海"], "gbk"),
        (["東京", "大阪"], "cp932"),
    ],
)
def test_the_names_settle_a_legacy_code_page(read, names, encoding):
    content = "name,cases\n{},1\n{},2\n".format(*names).encode(encoding)
    assert read(content, names) == (dict(zip(names, [1, 2], strict=True)), [])


def test_a_code_page_that_nothing_settles_is_named_as_the_cause(read):
    content = "name,cases\nМосква,1\n".encode("cp1251")
    with pytest.raises(InputError, match=r"not UTF-8.*`encoding`"):
        read(content, ["Moscow"])
    with pytest.raises(InputError, match="Москва"):
        read(content, ["Moscow"], encoding="cp1251")


@pytest.mark.parametrize("label", ["", "Italia", "合計"])
def test_a_row_that_is_the_sum_is_passed_over_whatever_its_label(read, label):
    assert read(f"name,cases\na,1\nb,2\n{label},3", "ab") == ({"a": 1, "b": 2}, [])
    assert read(f"name,cases\n{label},3\na,1\nb,2", "ab") == ({"a": 1, "b": 2}, [])
    with pytest.raises(InputError, match="line 4"):
        read(f"name,cases\na,1\nb,2\n{label},4", "ab")


def test_unmatched_names_are_listed_at_once_and_never_taken_for_a_total(read):
    with pytest.raises(InputError, match=r"'Albaa' .nearest: 'Alba'., 'Borg' .nearest: 'Borgo'"):
        read("name,cases\nAlbaa,1\nCorte,2\nBorg,3", ["Alba", "Borgo", "Corte"])


def test_codes_join_without_their_zeros_and_from_several_columns(read):
    places = Places(["Alameda", "Yolo"], {"06001": "Alameda", "06113": "Yolo"})
    text = "state,county,fips,cases\n6,1,6001,5\n6,113,6113,7\n61,13,61013,9\n41,1,41001,2\n"
    for columns in (["fips"], ["state", "county"], []):
        counts, (note,) = read(text, places, id_column=columns)
        assert counts == {"Alameda": 5, "Yolo": 7}
        assert "passed over 2 row(s)" in note
    with pytest.raises(InputError, match="none of its codes"):
        read(text, places, id_column=["county"])


def test_only_names_that_were_left_out_are_passed_over(read):
    places = Places(["Alba"], left_out=["Borgo"])
    counts, (note,) = read("name,cases\nAlba,1\nBorgo,2", places)
    assert counts == {"Alba": 1}
    assert "Borgo" in note
    with pytest.raises(InputError, match="'Corte'"):
        read("name,cases\nAlba,1\nBorgo,2\nCorte,7", places)


def test_row_numbers_are_not_taken_for_codes_against_the_names(read):
    places = Places(["Alba", "Borgo"], {"1": "Alba", "2": "Borgo"})
    with pytest.raises(InputError, match="'row' and 'name' could both"):
        read("row,name,cases\n1,Borgo,5\n2,Alba,7", places)
