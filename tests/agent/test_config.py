import pytest

from meshkey.agent.config import load_config
from meshkey.host.errors import InputError


@pytest.mark.parametrize(
    ("text", "named"),
    [
        ("colour = 1", "colour"),
        ("[broker]\nport = 70000", "broker.port"),
        ("[broker]\nlisten = '::\\nuser x'", "broker.listen"),
        ("[[link]]\npeer = 'a'\nrate_mbps = nan", "link[0].rate_mbps"),
        ("[[backend]]\ntype = 'pigeon'", "pigeon"),
        ("[[link]]\npeer = 'a'\nrate_mbps = '5 MB/s'", "5 MB/s"),
        ("[[backend]]\ntype = 'macsec'\ninterface = 'm'\n" * 2, "fight over the interface m"),
        ("state_dir = 3", "state_dir"),
        ("\n[broker", "meshkeyd.toml"),
        ("a = " + "[" * 5000, "nested"),
    ],
)
def test_mistakes_are_named(tmp_path, text, named):
    (tmp_path / "meshkeyd.toml").write_text(text)
    with pytest.raises(InputError) as caught:
        load_config(tmp_path / "meshkeyd.toml")
    assert named in caught.value.message


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_paths_start_from_the_config(tmp_path, encoding):
    (tmp_path / "meshkeyd.toml").write_text("state_dir = 'état'\r\n", encoding)
    assert load_config(tmp_path / "meshkeyd.toml").state_dir == tmp_path / "état"


def test_a_rate_may_carry_its_unit(tmp_path):
    (tmp_path / "meshkeyd.toml").write_text("[[link]]\npeer = 'a'\nrate_mbps = '2,5 Gbit/s'")
    assert load_config(tmp_path / "meshkeyd.toml").link[0].rate_mbps == 2500
