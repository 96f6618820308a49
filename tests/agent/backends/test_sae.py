"""The `sae` back end against a scripted control socket. tests/vm/test_sae.py has real radios."""

import asyncio
import contextlib
import random
import socket
import tempfile
import threading
import time
from pathlib import Path

import pytest
from prometheus_client import CollectorRegistry

from meshkey.agent import clock
from meshkey.agent.backends import SaeBackend
from meshkey.agent.backends.context import BackendContext, BackendError, KeyState
from meshkey.agent.backends.sae import backbone as backbone_module
from meshkey.agent.backends.sae import control, service
from meshkey.agent.backends.sae.access import Visitor
from meshkey.agent.backends.sae.backbone import Backbone, Neighbours
from meshkey.agent.backends.sae.control import Supplicant
from meshkey.agent.backends.sae.metrics import SaeMetrics
from meshkey.agent.config import load_config
from meshkey.agent.radio.turns import Turns
from meshkey.host.errors import InputError
from meshkey.protocol.keyring import BOOTSTRAP, Key, KeyRing
from meshkey.protocol.wire.manifest import Position

OLD, NEW = (Key(Position(1, 1, index), bytes([index + 1]) * 32) for index in range(2))
A, B, C = (f"02:00:00:00:00:0{each}" for each in "abc")
LINKED, UNLINKED = "flags=[AUTH][ASSOC][WMM]\ninactive_msec=60", "flags=[WMM]\ninactive_msec=60"
CUT_OFF, PEERED = Neighbours(cut_off=True), Neighbours(peered=True)


class Scripted:
    """Answers as wpa_supplicant 2.10 does, for one network."""

    def __init__(self, path, mode):
        self.path, self.mode = path, mode
        self.stations, self.in_range, self.replies, self.heard = {}, {}, {}, []
        self.seconds_a_station = 0
        self.start()

    def start(self):
        self.network = {"mode": self.mode, "key_mgmt": "SAE"}
        self.state, self.joins = "INACTIVE", []
        self._socket = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
        self._socket.bind(str(self.path))
        self._thread = threading.Thread(target=self._serve)
        self._thread.start()

    def stop(self):
        self._socket.shutdown(socket.SHUT_RD)
        self._thread.join()
        self._socket.close()
        self.path.unlink()

    def _serve(self):
        while (received := self._socket.recvfrom(4096))[0]:
            self.heard.append(words := received[0].decode().split(" "))
            reply = self.replies[words[0]] if words[0] in self.replies else self._answer(words)
            if reply is not None:
                with contextlib.suppress(OSError):
                    self._socket.sendto(reply.encode(errors="surrogateescape"), received[1])

    def _answer(self, words):
        match words:
            case ["STATUS"]:
                mark, bssid = self.network.get("id_str", "").strip('"'), self.network.get("bssid")
                return f"bssid={bssid}\nid_str={mark}\nwpa_state={self.state}\n"
            case ["LIST_NETWORKS"]:
                return "network id / ssid / bssid / flags\n0\tours\tany\t[DISABLED]\n"
            case ["SCAN_RESULTS"]:
                rows = [f"{m}\t2412\t{dbm}\t[ESS]\t{s}\n" for m, (dbm, s) in self.in_range.items()]
                return "bssid / frequency / signal level / flags / ssid\n" + "".join(rows)
            case ["GET_NETWORK", "0", name]:
                return self.network.get(name, "FAIL\n")
            case ["GET_NETWORK", "1", "mode"]:
                return "2"
            case ["STA-FIRST" | "STA-NEXT", *last]:
                time.sleep(self.seconds_a_station)
                later = [mac for mac in sorted(self.stations) if [mac] > last]
                return f"{later[0]}\n{self.stations[later[0]]}\n" if later else ""
            case ["SET_NETWORK", "0", name, value]:
                self.network[name] = value
            case ["MESH_GROUP_REMOVE" | "DISCONNECT" | "DISABLE_NETWORK", *_]:
                self.state = "DISCONNECTED"
            case ["MESH_GROUP_ADD", "0"] if self.state != "COMPLETED":
                self.state = "COMPLETED"
                self.joins.append(bytes.fromhex(self.network["sae_password"]).decode())
            case ["SELECT_NETWORK", "0"]:
                self.state = "COMPLETED" if self.network["bssid"] in self.in_range else "SCANNING"
                self.joins.append(self.network["bssid"])
            case ["MESH_PEER_REMOVE", _] | ["SELECT_NETWORK", "1"]:
                pass
            case ["MESH_PEER_ADD", _] if self.network["no_auto_peer"] == "1":
                self.stations[words[1]] = self.replies.get("then", UNLINKED)
            case _:
                return "FAIL\n"
        return "OK\n"


@pytest.fixture(autouse=True)
def turns(monkeypatch):
    """No test finds the driver as slow as another left it."""
    for module, fresh in zip((backbone_module, service), [Turns()] * 2, strict=True):
        monkeypatch.setattr(module, "TURNS", fresh)


@pytest.fixture
def folder():
    with tempfile.TemporaryDirectory() as name:  # tmp_path can be too long for a socket
        yield Path(name)


@pytest.fixture
def mesh(folder):
    yield (scripted := Scripted(folder / "mesh0", "5"))
    scripted.stop()


@pytest.fixture
def client(folder):
    yield (scripted := Scripted(folder / "sta0", "0"))
    scripted.stop()


def metrics():
    return SaeMetrics(CollectorRegistry(), "mesh0")


def new_backbone(folder):
    backbone = Backbone(Supplicant(folder, "mesh0"), 10, metrics())
    return lambda key, now: asyncio.run(backbone.tend(key, now))


@pytest.fixture
def tend(folder):
    return new_backbone(folder)


@pytest.fixture
def visit(folder):
    visitor = Visitor(Supplicant(folder, "sta0"), 30, metrics())
    return lambda *arguments: asyncio.run(visitor.tend(*arguments))


def test_each_key_is_joined_with_once(mesh, tend):
    for now, key in enumerate([None, OLD, OLD, NEW, NEW]):
        tend(key, now)
    assert mesh.joins == [OLD.password, NEW.password]


def test_a_password_stays_text(mesh, tend):
    password = 'a "quoted" pass word\\ # é'
    tend(Key(BOOTSTRAP, password.encode()), 0)
    assert mesh.joins == [password]


def test_a_restart_of_meshkeyd_disturbs_no_link(mesh, tend, folder):
    tend(OLD, 0)
    new_backbone(folder)(OLD, 1)
    assert mesh.joins == [OLD.password]


def test_a_restarted_wpa_supplicant_gets_the_key_though_it_joined_by_itself(mesh, tend):
    tend(OLD, 0)
    mesh.stop()
    with pytest.raises(BackendError, match="mesh0: no wpa_supplicant listens at"):
        tend(OLD, 1)
    mesh.start()
    mesh.state = "COMPLETED"
    tend(OLD, 2)
    assert mesh.joins == [OLD.password]


def test_an_interface_that_was_down_is_joined_again(mesh, tend):
    tend(OLD, 0)
    mesh.state = "INTERFACE_DISABLED"
    with pytest.raises(BackendError, match="the interface is down"):
        tend(OLD, 1)
    mesh.state = "DISCONNECTED"
    tend(OLD, 2)
    assert mesh.joins == [OLD.password] * 2


@pytest.mark.parametrize("command", ["SET_NETWORK", "MESH_GROUP_REMOVE", "MESH_GROUP_ADD"])
def test_a_switch_that_breaks_off_is_finished_and_shows_no_key(mesh, tend, folder, command):
    tend(OLD, 0)
    mesh.replies[command] = "FAIL\n"
    with pytest.raises(BackendError, match=f"^mesh0: wpa_supplicant refused {command}$"):
        tend(NEW, 1)
    mesh.replies.clear()
    new_backbone(folder)(NEW, 2)
    assert mesh.joins == [OLD.password, NEW.password]


@pytest.mark.parametrize(
    ("network", "replies", "message"),
    [
        ({"key_mgmt": "NONE"}, {}, "would ignore its key: set key_mgmt=SAE"),
        ({"mode": "0"}, {}, "needs one network with mode=5, not 0"),
        ({}, {"LIST_NETWORKS": "-\n" + "0\ta\tany\t\n" * 2}, "with mode=5, not 2"),
        ({}, {"MESH_GROUP_REMOVE": "UNKNOWN COMMAND\n"}, "built without MESH_GROUP_REMOVE"),
        ({}, {"STATUS": None}, "does not answer STATUS"),
    ],
)
def test_a_fault_is_named(mesh, tend, monkeypatch, network, replies, message):
    if None in replies.values():
        monkeypatch.setattr(control, "TIMEOUT_SECONDS", 0.1)
    mesh.network |= network
    mesh.replies |= replies
    with pytest.raises(BackendError, match=message):
        tend(OLD, 0)
    assert not mesh.joins


def test_a_stalled_handshake_is_restarted_and_no_other_link_is_touched(mesh, tend):
    tend(OLD, 0)
    mesh.stations = {A: LINKED, B: UNLINKED}
    assert tend(OLD, 1) == tend(OLD, 10) == PEERED
    assert tend(OLD, 11) == tend(OLD, 12) == Neighbours(peered=True, cut_off=True)
    mesh.replies["then"] = LINKED
    tend(OLD, 21)
    assert tend(OLD, 22) == PEERED
    touched = [words for words in mesh.heard if words[0].startswith("MESH_PEER")]
    assert touched == [["MESH_PEER_REMOVE", B], ["MESH_PEER_ADD", B]] * 2
    assert mesh.network["no_auto_peer"] == "0" and len(mesh.joins) == 1


def test_a_peer_that_does_not_return_is_named(mesh, tend, caplog):
    mesh.stations = {A: LINKED, B: LINKED}
    tend(OLD, 0), tend(OLD, 1), tend(NEW, 2)
    del mesh.stations[B]
    tend(NEW, 11), tend(NEW, 12), tend(NEW, 13)
    assert caplog.messages == [f"mesh0: not back after the switch: {B}"]


@pytest.mark.parametrize("silence", ["inactive_msec=99000", "aid=1"])
def test_a_router_whose_peers_are_dead_joins_again_ever_more_rarely(mesh, tend, silence):
    mesh.stations = {A: f"flags=[AUTH][ASSOC]\n{silence}"}
    joined = []
    for now in range(0, 320, 10):
        before = len(mesh.joins)
        tend(OLD, now)
        joined += [now] * (len(mesh.joins) - before)
    assert joined == [0, 50, 130, 290]


def test_a_slow_start_is_not_cut_short(mesh, tend):
    tend(OLD, 0)
    mesh.state = "DISCONNECTED"
    tend(OLD, 2), tend(OLD, 20)
    assert len(mesh.joins) == 1


def test_a_join_has_its_time_before_the_mesh_is_reported_down(mesh, folder):
    backbone = Backbone(Supplicant(folder, "mesh0"), 10, metrics())
    for now in (0, 10, 50):
        asyncio.run(backbone.tend(OLD, now))
    assert (len(mesh.joins), backbone.problem(50)) == (2, "mesh0: no peers")
    mesh.state = "DISCONNECTED"
    asyncio.run(backbone.tend(OLD, 60))
    assert "the mesh is not up" in backbone.problem(60)


def test_no_reply_raises_anything_but_a_back_end_error(mesh, client, tend, visit):
    generator = random.Random(1)
    pieces = [
        "\n",
        "\t",
        "=",
        "0",
        "5",
        "-",
        "²",
        "\udcff",
        "9" * 5000,
        "inactive_msec=",
        "ours",
        A,
    ]
    for now in range(0, 3000, 20):
        junk = "".join(generator.choices(pieces, k=generator.randrange(12)))
        command = generator.choice(["STATUS", "STA-FIRST", "LIST_NETWORKS", "SCAN_RESULTS"])
        mesh.replies = client.replies = {command: junk}
        client.in_range = {A: (generator.choice(pieces), "ours")}
        mesh.stations = {A: f"flags=\ninactive_msec={generator.choice(pieces)}"}
        with contextlib.suppress(BackendError):
            tend(OLD, now)
        with contextlib.suppress(BackendError):
            visit(True, CUT_OFF, now)
    assert set(mesh.joins) == {OLD.password} and client.joins


@pytest.mark.parametrize(("stranded", "neighbours"), [(False, CUT_OFF), (True, PEERED)])
def test_no_visit_without_need(client, visit, stranded, neighbours):
    client.state = "COMPLETED"  # as an earlier meshkeyd left it
    visit(stranded, neighbours, 0)
    assert client.state == "DISCONNECTED" and not client.joins


def visits_with_a_quorum(folder, client, stalled_at, seconds):
    """When each visit began and whom it was to, and when the router was told to greet."""
    visits, greetings = [], []
    visitor = Visitor(
        Supplicant(folder, "sta0"), 30, metrics(), greet=lambda: greetings.append(now)
    )
    for now in range(0, seconds, 2):
        stalled = frozenset(stalled_at(now))
        neighbours = Neighbours(True, bool(stalled), frozenset([C]), stalled)
        # Every 12 s a switch of key hides them all.
        asyncio.run(visitor.tend(False, neighbours if now % 12 else Neighbours(), now))
        visits += [(now, each) for each in client.joins[len(visits) :]]
    return visits, greetings


def test_a_neighbour_that_will_not_peer_is_greeted_soon_and_then_ever_more_rarely(folder, client):
    of_a, of_b, of_c = (f"06{each[2:]}" for each in (A, B, C))
    client.in_range = {of_a: (-70, "ours"), of_b: (-80, "ours"), of_c: (-30, "ours")}
    visits, greetings = visits_with_a_quorum(
        folder, client, lambda t: [A, B][: 1 + t // 2400], 2500
    )
    assert visits[0][1] == of_a and 8 <= visits[0][0] < greetings[0] <= 24
    assert all(any(0 < each - began <= 32 for began, _ in visits) for each in greetings)
    assert 1 <= sum(1200 <= began < 2400 for began, _ in visits) <= 4
    assert min(began for began, host in visits if host == of_b) <= 2400 + 55
    assert of_c not in client.joins


def test_where_its_access_point_is_not_known_each_gets_a_short_visit(folder, client):
    client.in_range = {f"06:00:00:00:09:0{each}": (-50 - each, "ours") for each in range(5)}
    visits, _ = visits_with_a_quorum(folder, client, lambda _: [A], 90)
    assert [host for _, host in visits[:5]] == list(client.in_range)


def test_a_barred_station_is_no_peer_and_its_handshake_is_left_alone(folder, mesh):
    backbone = Backbone(Supplicant(folder, "mesh0"), 10, metrics())
    backbone.barred, mesh.stations = frozenset([B, C]), {A: LINKED, B: LINKED, C: UNLINKED}
    for now in range(0, 30, 2):
        neighbours = asyncio.run(backbone.tend(OLD, now))
    assert (neighbours, neighbours.peers, backbone.established) == (PEERED, {A}, {A, B})
    assert {words[1] for words in mesh.heard if words[0].startswith("MESH_PEER")} == {C}


def test_neighbours_are_visited_in_turn_the_strongest_first(client, visit):
    visit(True, CUT_OFF, 0)
    client.in_range = {A: (-70, "ours"), B: (-50, "ours"), C: (-30, "a cafe")}
    for now in range(2, 140, 2):
        visit(True, CUT_OFF, now)
    assert client.joins == ["any", B, A, B, A]


def test_a_visit_lasts_until_the_backbone_is_back(client, visit):
    client.in_range = {A: (-70, "ours")}
    visit(True, CUT_OFF, 0)
    visit(False, CUT_OFF, 2)
    assert client.state == "COMPLETED"
    visit(False, PEERED, 4)
    assert client.state == "DISCONNECTED"


def test_a_visit_between_two_looks_is_counted(client, folder):
    registry, client.in_range = CollectorRegistry(), {A: (-70, "ours")}
    visitor = Visitor(Supplicant(folder, "sta0"), 30, SaeMetrics(registry, "mesh0"))
    asyncio.run(visitor.tend(True, CUT_OFF, 0))
    asyncio.run(visitor.tend(False, PEERED, 2))
    assert registry.get_sample_value("meshkey_sae_visits_total", {"interface": "mesh0"}) == 1
    assert client.state == "DISCONNECTED"


def test_two_radios_get_each_key_and_a_missing_client_is_only_reported(folder, mesh, monkeypatch):
    monkeypatch.setattr(service, "POLL_SECONDS", 0.01)
    second, registry, notes = Scripted(folder / "mesh1", "5"), CollectorRegistry(), []
    backends = [
        SaeBackend("mesh0", client="sta0", control_dir=folder),
        SaeBackend("mesh1", control_dir=folder),
    ]
    contexts = [BackendContext(None, None, folder, registry, notes.append) for _ in backends]

    async def story():
        async with asyncio.timeout(60), asyncio.TaskGroup() as group:
            tasks = [group.create_task(b.run(s)) for b, s in zip(backends, contexts, strict=True)]
            for key in (OLD, NEW):
                for context in contexts:
                    context.update(KeyState(KeyRing(key)))
                while not (any(notes) and mesh.joins[-1:] == second.joins[-1:] == [key.password]):
                    await asyncio.sleep(0.01)
            for task in tasks:
                task.cancel()

    try:
        asyncio.run(story())
    finally:
        second.stop()
    assert f"sta0: no wpa_supplicant listens at {folder}/sta0" in notes
    for interface in ("mesh0", "mesh1"):
        labels = {"interface": interface, "reason": "key"}
        assert registry.get_sample_value("meshkey_sae_joins_total", labels) >= 1


async def until(condition):
    async with asyncio.timeout(30):
        while not condition():
            await asyncio.sleep(0.002)


@pytest.fixture
def context(folder):
    notes = []
    context = BackendContext(
        None, None, folder, CollectorRegistry(), notes.append, KeyState(KeyRing(OLD))
    )
    context.notes = notes
    return context


def test_a_socket_that_appears_is_joined_at_once_but_not_awaited_so_for_ever(
    folder, mesh, context, monkeypatch
):
    monkeypatch.setattr(service, "POLL_SECONDS", 3600)

    async def story(joins):
        mesh.stop()
        task = asyncio.create_task(SaeBackend("mesh0", control_dir=folder).run(context))
        await asyncio.sleep(0.3)
        mesh.start()
        await (until(lambda: mesh.joins) if joins else asyncio.sleep(0.3))
        task.cancel()
        assert len(mesh.joins) == joins

    asyncio.run(story(joins=1))
    monkeypatch.setattr(service, "EAGER_SECONDS", 0)
    context._changed = asyncio.Event()  # for another loop
    asyncio.run(story(joins=0))


def test_a_wpa_supplicant_that_ends_unanswered_is_not_waited_for(
    folder, mesh, context, monkeypatch
):
    monkeypatch.setattr(control, "TIMEOUT_SECONDS", 3600)
    mesh.replies["STATUS"] = None

    async def story():
        task = asyncio.create_task(SaeBackend("mesh0", control_dir=folder).run(context))
        await until(lambda: mesh.heard)
        mesh.stop()
        mesh.replies.clear()
        await asyncio.sleep(0.2)
        mesh.start()
        await until(lambda: mesh.joins)
        task.cancel()

    asyncio.run(story())


@pytest.mark.parametrize("command", ["STATUS", "MESH_GROUP_ADD", "MESH_PEER_ADD"])
def test_a_run_that_is_cancelled_midway_is_finished_by_the_next(
    folder, mesh, context, monkeypatch, command
):
    monkeypatch.setattr(service, "POLL_SECONDS", 0.01)
    backend = SaeBackend("mesh0", control_dir=folder, recover_seconds=0.05)
    mesh.stations, mesh.replies = {A: LINKED, B: UNLINKED}, {command: None}

    async def story():
        task = asyncio.create_task(backend.run(context))
        await until(lambda: any(words[0] == command for words in mesh.heard))
        mesh.replies["SET_NETWORK"], began = None, time.monotonic()
        task.cancel()
        await asyncio.wait([task])
        assert task.cancelled() and time.monotonic() - began < 5 and context.notes[-1] is None
        mesh.stations, mesh.replies = {A: LINKED}, {}
        task = asyncio.create_task(backend.run(context))
        await until(lambda: mesh.joins and mesh.network["no_auto_peer"] == "0")
        task.cancel()

    asyncio.run(story())
    assert mesh.joins == [OLD.password]


@pytest.mark.parametrize("announced", [True, False])
def test_a_slow_walk_of_the_stations_gives_way_to_a_key(
    folder, mesh, context, monkeypatch, announced
):
    monkeypatch.setattr(service, "POLL_SECONDS", 0.01)
    monkeypatch.setattr("meshkey.agent.radio.turns.AFTER_SECONDS", 0.1)
    mesh.stations = {f"02:00:00:00:01:{each:02x}": LINKED for each in range(200)}
    mesh.seconds_a_station = 0.5

    def asked():
        return sum(words[0].startswith("STA-") for words in mesh.heard)

    async def story():
        task = asyncio.create_task(SaeBackend("mesh0", control_dir=folder).run(context))
        await until(lambda: asked() == 2)
        if announced:
            context.update(KeyState(KeyRing(OLD, NEW, switch_at := clock.now() + 1.2)))
            await asyncio.sleep(switch_at - clock.now())
            assert ["STATUS"] in mesh.heard[-2:], "it was still walking"
        before = asked()
        context.update(KeyState(KeyRing(NEW)))
        await until(lambda: NEW.password in mesh.joins)
        assert asked() <= before + 1 and not any(context.notes)
        task.cancel()

    asyncio.run(story())


def test_a_slow_driver_gets_a_rest_and_its_peers_are_remembered(mesh, tend):
    mesh.stations, mesh.seconds_a_station = {A: LINKED}, 0.5
    tend(OLD, 0)
    assert tend(OLD, 10) == tend(OLD, 12) == PEERED
    assert mesh.heard.count(["STA-FIRST"]) == 1
    mesh.stations, mesh.seconds_a_station = {}, 0
    assert tend(OLD, 200) == Neighbours()


def test_a_client_that_is_also_the_access_point_is_at_home_between_visits(folder, client):
    client.in_range = {A: (-70, "ours")}
    client.replies = {"LIST_NETWORKS": "-\n0\tours\tany\t\n1\tours\tany\t\n"}
    visitor = Visitor(Supplicant(folder, "sta0"), 30, metrics(), hosts=True)
    for now in range(0, 200, 2):
        asyncio.run(visitor.tend(True, CUT_OFF, now))
    chosen = [words[1] for words in client.heard if words[0] == "SELECT_NETWORK"]
    assert chosen[:6] == ["0", "1"] * 3


def test_an_interface_has_one_job(tmp_path):
    path = tmp_path / "meshkeyd.toml"
    path.write_text('[[backend]]\ntype = "sae"\ninterface = "wlan0"\nclient = "wlan0"\n')
    with pytest.raises(InputError, match="must differ from `interface`"):
        load_config(path)
