import pytest

from meshkey.agent.config import load_config
from meshkey.host.files import read_text
from meshkey.host.units import parse_number, parse_rate

CONFIG = '# Müller\'s roof\nstate_dir = "/state"\n[[link]]\npeer = "b"\nrate_mbps = "5,5 Mbit/s"\n'


@pytest.mark.parametrize(
    ("mbps", "spellings"),
    [
        (54, ["54", " 54.0 ", "54 Mbit/s", "54MBit/s", "54 mbps", "54\xa0Mb/s", "54M", "５４"]),
        (5.5, ["5,5", "5.500", "5500 kbit/s", "5 500 kbps", "5,500,000 bit/s", "55e-1"]),
        (1200, ["1.2 Gbit/s", "1,200.0", "1.200,0", "1'200", "1.2G"]),
        (0, ["0", "0 Mbit/s"]),
    ],
)
def test_rates(mbps, spellings):
    assert [parse_rate(each) for each in spellings] == pytest.approx([mbps] * len(spellings))


@pytest.mark.parametrize(
    "text",
    ["", "fast", "-1", "nan", "inf", "1e999", "5 MB/s", "5 MBps", "5 MHz", "1,200", "1_0", "5 4"],
)
def test_what_is_no_rate(text):
    with pytest.raises(ValueError, match=repr(text)):
        parse_rate(text)


def test_three_digits_after_a_mark_need_the_files_word():
    assert parse_number("1,200", ",") == parse_number("1.200", ".") == 1.2
    assert parse_number("0,125", None) == 0.125
    with pytest.raises(ValueError, match="ambiguous"):
        parse_number("1.200", None)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252", "cp850"])
def test_a_config_as_windows_saves_it(saved, encoding):
    config = load_config(saved(CONFIG.replace("\n", "\r\n").encode(encoding)))
    assert (str(config.state_dir), config.link[0].rate_mbps) == ("/state", 5.5)


def test_a_code_page_is_refused_where_it_would_matter(saved):
    with pytest.raises(ValueError, match="save it as UTF-8"):
        load_config(saved(CONFIG.replace("/state", "/Müller").encode("cp1252")))
    with pytest.raises(ValueError, match="line 1"):
        read_text(saved("pässword".encode("cp1252")))


def test_a_pasted_space_is_pointed_out(saved):
    with pytest.raises(ValueError, match=r"line 2.*no-break space"):
        load_config(saved(CONFIG.replace("= ", "=\xa0")))
