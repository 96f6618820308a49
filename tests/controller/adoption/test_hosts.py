import pytest

from meshkey.controller.adoption.cards import parse_channel
from meshkey.controller.adoption.hosts import Host, read_hosts
from meshkey.host.errors import InputError

CSV = "host,name,address,port\npi@10.0.0.7,roof,,\nmast,,10.0.0.8,8883\n"
HOSTS = [Host("pi@10.0.0.7", "roof"), Host("mast", None, "10.0.0.8", 8883)]


def read(tmp_path, data, warn=print, **options):
    (path := tmp_path / "routers.csv").write_bytes(
        data if isinstance(data, bytes) else data.encode()
    )
    return read_hosts([str(path)], options, warn)


@pytest.mark.parametrize(
    "data",
    [
        CSV,
        CSV.encode("utf-16"),
        CSV.replace("\n", "\r\n").encode("utf-8-sig"),
        ("Dächer\n\n" + CSV.replace(",", ";")).encode("cp1252"),
        CSV.replace(",", " , ").replace("host", "Host").replace("8883", "8883.0") + ",,,\n",
        CSV.replace("roof,,", "roof,n/a,-") + "Total,,,8883\n",
    ],
)
def test_a_csv_reads_the_same_however_it_was_saved(tmp_path, data):
    assert read(tmp_path, data) == HOSTS


def test_a_column_overrules_an_option_and_an_unknown_one_is_named(tmp_path):
    warnings = []
    first, second = read(tmp_path, "host,channel,chanel\na,6,\nb,,\n", warnings.append, channel="1")
    assert (first.channel, second.channel) == (parse_channel("6"), parse_channel("1"))
    assert "'chanel'" in warnings[0]


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        ("name\nroof\n", "a column `host`"),
        ("host\n", "lists no host"),
        ("host,name\n,roof\n", "line 2: the host is missing"),
        ("host\n-oProxyCommand=x\n", "line 2: '-oProxyCommand=x' is not a host"),
        ("host\nroof;reboot\n", "is not a host"),
        ("host,name\na,=cmd()\n", "cannot name a router"),
        ("host,address\na,10.001\n", "line 2: Expected 4 octets"),
        ("host,port\na,1.883\n", "not a port"),
        ("host,backend\na,wep\n", "give macsec or sae"),
        ("host,name\na,x\nb,x\n", "the name x is given for two routers"),
        ("host,mesh id\na,dächer\n".encode("cp1252"), "save the file as UTF-8"),
    ],
)
def test_a_mistake_is_named(tmp_path, data, cause):
    with pytest.raises(InputError, match=cause.replace("(", r"\(")):
        read(tmp_path, data)


def test_hosts_are_as_ssh_takes_them():
    words = ["roof", "pi@10.0.0.7", "fe80::1%eth0", "ssh://pi@[::1]:2222"]
    assert read_hosts(words, {}, print) == [Host(each) for each in words]
