import contextlib

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fem_epi import InputError
from fem_epi.tables.counts import match_name, read_counts

REGIONS = ["Forlì-Cesena", "Reggio Emilia"]
PLAIN = "name,cases\nForlì-Cesena,1234567.5\nReggio Emilia,80\n"


@pytest.fixture
def read(tmp_path):
    def run(content, regions=REGIONS, **options):
        path = tmp_path / "cases.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_counts(path, "cases", regions, **options)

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
        ("name,cases\n\nRegio Emilia,3", "line 3.*Did you mean 'Reggio Emilia'"),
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
