"""From what is seen on routers to what `adopt` does with them."""

import json
import random

import pytest

from meshkey.agent import VERSION
from meshkey.agent.config import load_config
from meshkey.controller.adoption.hosts import Host
from meshkey.controller.adoption.planning import plan_adoption
from meshkey.controller.mesh.enrolment import credentials, entry_for
from meshkey.controller.mesh.inventory import Inventory
from meshkey.controller.views.adoption import adoption_document, describe_adoption, steps
from meshkey.crypto.identity import Authority, Subject, certificate_to_pem
from meshkey.host.errors import InputError
from meshkey.protocol.wire.manifest import Schedule
from support.inspections import inspection, sections
from support.iw_output import QCA6390


@pytest.fixture
def inventory(tmp_path):
    return Inventory.create(tmp_path, Schedule(60, 2), b"random")


def chain(routing="babel", length=4):
    numbers = range(1, length + 1)
    return [sections(n, [m for m in numbers if abs(m - n) == 1], routing) for n in numbers]


def plan(inventory, routers, network=None, gateway=None, **overrules):
    inspections = {
        Host(f"h{n}", **overrules): inspection(each) for n, each in enumerate(routers, 1)
    }
    return plan_adoption(inventory, inspections, {}, network, gateway)


def links_of(router):
    return json.loads(router.files["meshkey/links.json"])


def config_of(router, folder):
    (folder / "meshkeyd.toml").write_bytes(router.files["meshkey/meshkeyd.toml"])
    return load_config(folder / "meshkeyd.toml")


def adopted(inventory, router, found, version=f"{VERSION}-1"):
    """What is seen on it afterwards."""
    subject = Subject(router.name, inventory.authority.new_router(router.name).public_key)
    entry = entry_for(inventory, subject, router.address, router.port)
    inventory.update(routers=inventory.state.routers | {router.name: entry})
    files = {path.split("/")[-1]: data for path, data in router.files.items()}
    texts = {
        name: data.decode() for name, data in (files | credentials(inventory, subject)).items()
    }
    return found | texts | {"packages": f"{found['packages']}installed meshkeyd {version}\n"}


@pytest.mark.parametrize(
    ("routing", "backend", "dwell"),
    [("babel", "macsec", 96), ("batman", "macsec", 20), ("802.11s", "sae", 0)],
)
def test_it_finds_names_addresses_and_the_back_end_that_suits(
    inventory, tmp_path, routing, backend, dwell
):
    routers = plan(inventory, chain(routing)).fit
    assert [(each.name, each.address) for each in routers] == [
        (f"r{n}", f"10.0.0.{n}") for n in (1, 2, 3, 4)
    ]
    links = links_of(routers[0])
    assert (links["links"][0]["backend"], links["dwell"]) == (backend, dwell)
    assert links["babel_config"] == ("/etc/net/babel.conf" if routing == "babel" else None)
    (table,) = config_of(routers[0], tmp_path).backend
    assert (type(table).__struct_config__.tag, table.interface) == (backend, "wlan0")
    files = list(routers[0].files)
    assert files.index("meshkey/links.json") < files.index("meshkey/meshkeyd.toml")


def test_sae_keeps_the_mesh_and_its_password_is_never_shown(inventory):
    adoption = plan(inventory, chain("802.11s"))
    assert adoption.password == b'a \\"secret\\" word'
    assert links_of(adoption.fit[0])["links"][0]["channel"] == ["5180", "40", "5190"]
    conf = adoption.fit[0].files["meshkey/radio/wlan0/mesh.conf"].decode()
    assert f"ssid={b'roofs'.hex()}" in conf and "country=DE" in conf and "frequency=5180" in conf
    shown = (describe_adoption(adoption), adoption_document(adoption, {}), adoption, conf)
    assert "secret" not in repr(shown)


def test_an_open_mesh_has_the_id_that_its_peers_tell(inventory):
    assert plan(inventory, chain(), backend="sae").fit[0].setups[0].mesh_id == "dächer".encode()


@pytest.mark.parametrize(
    ("change", "why"),
    [
        ({"aes": ""}, "no AES instructions"),
        ({"macsec": ""}, "no macsec module"),
        ({"firewall": 'table inet own {\n iifname "wlan0" accept\n}'}, "its firewall names wlan0"),
    ],
)
def test_one_router_that_macsec_does_not_suit_makes_it_sae_for_all(inventory, change, why):
    routers = chain()
    routers[2] |= change
    adoption = plan(inventory, routers)
    assert [each.backend for each in adoption.routers] == ["sae"] * 4
    assert "because of r3" in adoption.notes[0] and why in adoption.notes[0]


@pytest.mark.parametrize(
    ("backend", "change", "why"),
    [
        ("macsec", {"machine": "mips", "arch": "", "systemd": ""}, "its CPU is mips"),
        ("macsec", {"machine": "armv6l", "arch": "armhf"}, "its CPU is armv6l"),
        ("macsec", {"systemd": ""}, "under systemd"),
        ("macsec", {"libc": "glibc 2.31"}, "older than Debian 12"),
        ("macsec", {"macsec": ""}, "no macsec module"),
        ("macsec", {"babeld 7": "babeld\0eth0\0"}, "needs babeld or batman-adv"),
        ("macsec", {"space": "/dev/a 99 99 20480 99% /\n"}, "has 20 MiB free, and needs 45"),
        ("macsec", {"packages": "installed python3 3.11.2\n"}, "lacks Debian's mosquitto, "),
        ("macsec", {"packages": "installed python3 3.14.0\n", "fetches": "yes"}, "Python is 3.14"),
        ("sae", {"info wlan0": "\ttype managed\n", "card phy0": QCA6390}, "has no mesh mode"),
        ("sae", {"managed": "wlan0:connected\n"}, "NetworkManager runs wlan0"),
        ("sae", {"sockets": "wlan0\n"}, "run by something else"),
        ("sae", {"wpa_supplicant 9": "w\0-iwlan0\0-N\0-iap\0"}, "wlan0 and other interfaces"),
        ("sae", {"wpa_supplicant 9": "w\0-iwlan0\0-C/run/w\0"}, "in no config file"),
        ("macsec", {"folder 7": "/etc/../opt\n"}, "only under /etc"),
        ("macsec", {"meshkeyd.toml": "a = " + "[" * 5000}, "nested too deeply"),
        ("sae", {"scan wlan0": ""}, "give --mesh-id"),
    ],
)
def test_a_router_that_cannot_take_part_is_named_with_those_behind_it(
    inventory, backend, change, why
):
    routers = chain()
    routers[1] |= change
    adoption = plan(inventory, routers, backend=backend)
    assert [each.name for each in adoption.fit] == ["r1", "r3", "r4"]
    assert why in adoption.routers[1].obstacle
    assert adoption.behind == ["r3", "r4"]


def test_a_router_of_another_network_or_with_a_taken_name_is_left_alone(inventory):
    routers = chain()
    adopted(inventory, plan(inventory, routers).fit[0], routers[0])
    routers[1]["router.crt"] = certificate_to_pem(
        Authority.create().new_router("r2").certificate
    ).decode()
    reflashed, foreign, *_ = plan(inventory, routers).routers
    assert "another router is enrolled as r1" in reflashed.obstacle
    assert "enrolled in another network" in foreign.obstacle


def test_two_routers_with_one_host_name_are_refused(inventory):
    with pytest.raises(InputError, match="h1 and h2 both have the name debian"):
        plan(inventory, [each | {"hostname": "debian"} for each in chain()])


def test_a_port_that_is_taken_is_avoided(inventory):
    routers = chain()
    routers[0]["listening"] = "LISTEN 0 100 127.0.0.1:1883 0.0.0.0:*\n"
    assert [each.port for each in plan(inventory, routers).fit] == [18883, 1883, 1883, 1883]


@pytest.mark.parametrize(
    ("version", "due"), [(f"{VERSION}-1", []), ("0.1.0-1", ["upgrade"]), ("10.0.0-1", [])]
)
def test_a_second_run_does_only_what_is_due(inventory, version, due):
    (found,) = chain(length=1)
    again = adopted(inventory, plan(inventory, [found]).fit[0], found, version)
    assert steps(plan(inventory, [again]).fit[0]) == [*due, "check"]


def test_staging_anew_keeps_the_users_own_config_and_never_touches_keyed_links(inventory, tmp_path):
    found = chain()[0] | {"meshkeyd.toml": 'state_dir = "state"\n[metrics]\nport = 9000\n'}
    again = adopted(inventory, plan(inventory, [found]).fit[0], found)
    again["meshkeyd.toml"] += '[[link]]\npeer = "cable"\nrate_mbps = 100\n'
    (router,) = plan(inventory, [again], backend="sae").fit
    config = config_of(router, tmp_path)
    assert (config.metrics.port, config.link[0].peer, len(config.backend)) == (9000, "cable", 1)
    assert links_of(router)["state_dir"] == "/etc/meshkey/state"
    again["kept"] = '{"progress": {"settled": "keyed", "stage": "keyed"}}'
    assert plan(inventory, [again], backend="sae").fit[0].files == {}
    by_hand = again | {"kept": "", "meshkeyd.toml": '[[backend]]\ntype = "sae"\n'}
    assert plan(inventory, [by_hand]).fit[0].files == {}


def test_unboxed_routers_get_addresses_and_a_way_back_to_the_controller(inventory):
    routers = chain(None, 3)
    adoption = plan(inventory, routers[:2], network="10.7.0.0/24", gateway="r2")
    first, second = (links_of(each)["links"][0] for each in adoption.fit)
    assert (first["addresses"], first["gateway"]) == (["10.7.0.1/24"], "10.7.0.2")
    assert (second["addresses"], second["gateway"]) == (["10.7.0.2/24"], None)
    forwards = [
        b"ip_forward = 1" in each.files["sysctl.d/60-meshkey.conf"] for each in adoption.fit
    ]
    assert forwards == [False, True]
    inventory.update(mesh=adoption.defaults)
    for router, found in zip(adoption.fit, routers, strict=False):
        adopted(inventory, router, found)
    later = links_of(plan(inventory, routers[2:]).fit[0])["links"][0]
    assert (later["addresses"], later["gateway"]) == (["10.7.0.3/24"], "10.7.0.2")


@pytest.mark.parametrize("network", ["10.0.0.0/30", "10.0.0.1/24", "roofs"])
def test_a_bad_network_is_refused(inventory, network):
    with pytest.raises(InputError, match="--network"):
        plan(inventory, chain(None), network=network)


def test_whatever_a_router_says_stays_text_and_stops_no_other(inventory):
    pieces = ["\n", "\0", "\x1b[2J", "\t", '"', "[", "{}", "[{}]", "../", "$(x)", "²", "9" * 5000]
    pieces += ["-c", "wlan0", "null", "\ttype mesh point\n", "installed python3 ", "mode=5", "="]
    rng = random.Random(1)
    headings = ["router.crt", "meshkeyd.toml", "kept", "candidate", "batman bat0", "phy ../x"]
    for _ in range(600):
        routers = chain(rng.choice(["babel", "batman", "802.11s", None]), 2)
        for heading in rng.sample([*routers[1], *headings], 2):
            text, junk = routers[1].get(heading, ""), rng.choices(pieces, k=rng.randrange(4))
            at = rng.randrange(len(text) + 1)
            routers[1][heading] = text[:at] + "".join(junk) + text[at + rng.randrange(9) :]
        adoption = plan(inventory, routers)
        assert adoption.routers[0].obstacle is None
        assert describe_adoption(adoption).replace("\n", "").isprintable()
        assert not any(".." in path for each in adoption.fit for path in each.files)


def test_a_reflashed_router_is_offered_its_old_name(inventory):
    routers = chain()
    adopted(inventory, plan(inventory, routers).fit[0], dict(routers[0]))
    assert "add --replace" in plan(inventory, routers).routers[0].obstacle
    asked, inspections = [], {Host(f"h{n}"): inspection(each) for n, each in enumerate(routers)}
    adoption = plan_adoption(inventory, inspections, {}, None, None, lambda n: not asked.append(n))
    assert (asked, steps(adoption.fit[0])[1]) == (["r1"], "replace")
