"""The map, in a real browser. tests/live/test_ordinary_week.py has it follow a running mesh."""

import contextlib
import dataclasses
import http.client
import json
import math
import socket

import pytest

from meshkey.controller.mesh import marks
from meshkey.controller.mesh.changes import ChangeRequest
from meshkey.controller.mesh.enrolment import enrol
from meshkey.controller.mesh.inventory import InventoryCopy
from meshkey.controller.mesh.live_map import as_graph, marked_map
from meshkey.controller.mesh.overview import take_overview
from meshkey.controller.mesh.positions import set_positions
from meshkey.controller.mesh.syncing import survey_and_learn
from meshkey.controller.placement import evaluate
from meshkey.controller.topology.generate import random_mesh
from meshkey.controller.views.web import server as serving
from meshkey.controller.views.web.document import map_document
from meshkey.controller.views.web.page import render_page
from meshkey.controller.views.web.points import points_of
from meshkey.host.errors import OperationError
from meshkey.protocol.wire.links import Link, Links
from support.browser import browser, click, drawn, is_ready, text_of
from support.large_mesh import large_overview
from support.liars import wrong_status
from support.programs import eventually
from support.world import Machine, World, keyed_world

HOSTILE = "</script><img src=x onerror=alert(1)><!-- $data {0} `"


def opened(page, inventory, overview, file):
    file.write_bytes(render_page(map_document(inventory, overview)))
    page.get(file.as_uri())
    eventually(lambda: is_ready(page))


def test_the_page_of_a_mesh_with_a_dead_router_and_a_liar(tmp_path):
    world = keyed_world(tmp_path / "controller", (3, 2), cores="abc")
    marks.mark(world.inventory, ("f",), site=HOSTILE)
    wrong_status(world, "f", problems=(HOSTILE,))
    world.kill("h")
    inventory = InventoryCopy(world.folder)
    overview = world.control(take_overview, inventory)
    graph = as_graph(marked_map(inventory, world.control(survey_and_learn)))
    with browser(390, 844) as page:
        opened(page, inventory, overview, tmp_path / "map.html")
        assert text_of(page, "#health") == ["Degraded"]
        shapes = [sorted(drawn(page, each)) for each in ("star", "x", "triangle-up")]
        assert shapes == [list("abc"), ["h"], ["f"]]
        assert [each[2:] for each in text_of(page, "#rows td:first-child")[:2]] == ["h", "f"]
        click(page, "#headings th", "router")
        assert "".join(each[2:] for each in text_of(page, "#rows td:first-child")) == "abcdefgh"
        page.find_element("id", "search").send_keys("onerror")
        assert text_of(page, "#router li")[0] == text_of(page, "#rows td")[-1] == HOSTILE
        _, farthest = text_of(page, "#paths li")
        shown = float(farthest.split("(")[1].split()[0])
        assert shown == pytest.approx(evaluate(graph, list("abc"), 2).delays["f"], rel=0.01)
        assert text_of(page, "img") == page.get_log("browser") == []
        assert page.execute_script("return performance.getEntriesByType('resource')") == []
        assert page.execute_script("return document.documentElement.scrollWidth") <= 390


def test_the_better_placement_is_what_its_command_gives(tmp_path):
    world = World(tmp_path, names="abcdefgh")
    for at, (name, machine) in enumerate(world.machines.items()):
        near = "abcdefgh"[max(0, at - 1) : at + 2].replace(name, "")
        machine.links = Links(links=tuple(Link(each, 8) for each in near))
    world.operate(ChangeRequest((1, 1), cores=("a",)))
    better = world.control(take_overview).better
    assert (better.worst_today_ms, better.worst_ms, better.gain) == (7, 4, pytest.approx(3 / 7))
    assert better.command == f"meshkey apply --place {better.cores[0]} --threshold 1"
    world.operate(ChangeRequest((1, 1), cores=better.cores))
    assert world.control(take_overview).better is None


def test_routers_stay_put_while_links_and_routers_come_and_go(tmp_path):
    world = keyed_world(tmp_path / "controller")
    first = points_of(world.inventory, world.control(take_overview))
    assert len(set(first.values())) == 8
    for name in "gh":
        world.kill(name)
    enrol(world.inventory, "i", "i", 1, tmp_path / "i", None)
    world.machines["i"] = Machine(world.inventory.authority.new_router("i"), 1)
    later = points_of(world.inventory, world.control(take_overview))
    assert later == first | {"i": later["i"]}
    set_positions(
        world.inventory, {n: {"lat": 50 + at / 1e3, "lon": 6} for at, n in enumerate("abcde")}
    )
    placed = points_of(world.inventory, world.control(take_overview))
    assert placed["b"][1] - placed["a"][1] == pytest.approx(111.2, abs=0.2)


@pytest.mark.parametrize("names", ["", "a"])
def test_a_mesh_with_no_service_has_a_page_too(tmp_path, names):
    world = World(tmp_path, names=names)
    document = map_document(world.inventory, world.control(take_overview))
    assert (document["health"], len(document["routers"])) == ("critical", len(names))


def test_two_thousand_routers(tmp_path, monkeypatch):
    # On a busy machine the search for better cores would be cut short before it has found any.
    monkeypatch.setattr("meshkey.controller.mesh.overview.SOLVE_SECONDS", math.inf)
    inventory, overview = large_overview(tmp_path, random_mesh(2000, seed=1))
    with browser() as page:
        opened(page, inventory, overview, tmp_path / "map.html")
        assert len(drawn(page, "circle")) == 2000 - 5 - 10 - 7
        assert (len(text_of(page, "#rows tr")), text_of(page, "#more")) == (100, ["Show all 2000"])
        page.find_element("id", "search").send_keys("r1999")
        assert len(text_of(page, "#paths li")) == 3
        assert text_of(page, "#better code") == [overview.better.command]
        assert page.get_log("browser") == []


@pytest.fixture
def server():
    with serving.MapServer("127.0.0.1", 0, 60) as made:
        yield made
        made.shutdown()


def ask(server, method, path, **headers):
    connection = http.client.HTTPConnection(*server.server_address)
    connection.request(method, path, headers=headers)
    with connection.getresponse() as response:
        return response.status, response.headers, response.read()


def test_the_server_only_shows_and_only_under_its_own_names(server, tmp_path):
    assert ask(server, "GET", "/map.json")[0] == 503
    world = keyed_world(tmp_path)
    overview = world.control(take_overview)
    server.show(world.inventory, dataclasses.replace(overview, taken_at=overview.taken_at - 500))
    _, headers, body = ask(server, "GET", "/map.json")
    assert (json.loads(body)["health"], float(headers["X-Age"]) >= 500) == ("healthy", True)
    assert ask(server, "GET", "/map.json", **{"If-None-Match": headers["ETag"]})[0] == 304
    for host, code in {"localhost:1": 200, "[::1]:8": 200, "evil.example": 403, "": 403}.items():
        assert ask(server, "HEAD", "/", Host=host)[0] == code
    assert ask(server, "GET", "/map.json", Host="127.0.0.1.evil.example")[0] == 403
    assert ask(server, "GET", "/../operator.key")[0] == 404
    assert {ask(server, each, "/")[0] for each in ("POST", "PUT", "DELETE")} == {501}


def test_idle_clients_past_the_limit_are_dropped_and_their_places_come_back(server):
    idle = [socket.create_connection(server.server_address) for _ in range(serving.MAX_CONNECTIONS)]
    with socket.create_connection(server.server_address, 5) as extra:
        assert extra.recv(1) == b""
    for each in idle:
        each.close()

    def is_served():
        with contextlib.suppress(OSError):
            return ask(server, "HEAD", "/")[0] == 200

    assert eventually(is_served)


def test_a_port_that_is_taken_is_named(server):
    with pytest.raises(OperationError, match="Address already in use"):
        serving.MapServer(*server.server_address, 60)
