"""The manual, held against the program.

Each check returns its faults, and `test_a_check_can_fail` spoils a page to see each find one. The
reference pages keep these conventions:

- commands.md has a table row for each command, with its options.
- json.md has a section for each entry of `DOCUMENTS`. Every bare `word` in it is a field, so values
  are written as `"value"`.
- metrics.md names each metric as `name{label,label}`, in the first cell of a row.
- codes.md names each code as a bare `word`, in a table.
- config.md shows every key in a TOML block.
"""

import ast
import dataclasses
import re
import tomllib
import typing
from functools import cache
from pathlib import Path

import click
import msgspec
import pytest

from meshkey.agent.backends.macsec.metrics import LinkMetrics
from meshkey.agent.backends.sae.metrics import SaeMetrics
from meshkey.agent.check import findings as check
from meshkey.agent.cli import meshkeyd
from meshkey.agent.config import Config
from meshkey.agent.metrics import Metrics
from meshkey.agent.radio.listing import Listing
from meshkey.controller.cli import meshkey
from meshkey.controller.mesh import findings as status
from meshkey.controller.mesh.backup import BackupFiles
from meshkey.controller.mesh.listing import ListedRouter
from meshkey.controller.mesh.live_map import LiveMap
from meshkey.controller.mesh.log import LogEntry
from meshkey.controller.mesh.marks import Marks
from meshkey.controller.mesh.rates import Estimate
from meshkey.controller.mesh.scheduling import Timetable
from meshkey.controller.mesh.state import Limits
from meshkey.controller.mesh.status import MeshStatus
from meshkey.controller.mesh.targets import TargetGroup
from meshkey.controller.placement import Plan
from meshkey.controller.simulation.forecast import Forecast
from meshkey.controller.views.adoption import AdoptionDocument
from meshkey.controller.views.watch import WatchMetrics

ROOT = Path(__file__).parents[1]
FOLDERS = "agent benchmarks controller crypto deploy examples host protocol systemd tests"

# For each heading of json.md, where its fields come from: a result type with the types inside it,
# or "file:function" for the keys that this function writes out in dicts, or gives to `finish`.
DOCUMENTS = {
    "status": [MeshStatus],
    "plan": [Plan],
    "apply, revoke, refresh, rekey": [
        "controller/views/change.py:change_document",
        "controller/cli/revoke.py:_end_delegates",
    ],
    "routers": [ListedRouter, "controller/views/routers.py:print_listing"],
    "routers set, routers replace, routers retire": [
        "controller/cli/routers_set.py:command",
        "controller/cli/routers_set.py:_take_positions",
        "controller/cli/routers_replace.py:command",
        "controller/cli/routers_retire.py:command",
    ],
    "schedule": [Timetable],
    "log": [LogEntry, "controller/views/log.py:print_log"],
    "adopt": [AdoptionDocument],
    "cutover": ["controller/views/cutover.py:print_end"],
    "survey": [LiveMap, Estimate, "controller/mesh/live_map.py:marked_map"],
    "simulate": [
        Forecast,
        "controller/views/forecast.py:print_forecast",
        "controller/cli/simulate.py:_rerun_paper",
    ],
    "mark": [Marks],
    "limits": [Limits],
    "init": ["controller/cli/init.py:init"],
    "enroll": ["controller/cli/enroll.py:enroll"],
    "delegate": [
        "controller/cli/delegate.py:_delegate",
        "controller/views/delegates.py:print_delegates",
    ],
    "passphrase": ["controller/cli/passphrase.py:passphrase"],
    "backup": [BackupFiles, "controller/views/backup.py:print_backup"],
    "restore": ["controller/views/backup.py:print_restore"],
    "targets": [TargetGroup, "controller/mesh/targets.py:list_targets"],
    "meshkeyd check": [check.Finding, "agent/cli.py:check"],
    "meshkeyd links": [Listing],
}


@pytest.fixture
def manual():
    """Each page's text, by its path in the checkout."""
    pages = [ROOT / "README.md", *(ROOT / "docs").rglob("*.md")]
    return {str(each.relative_to(ROOT)): each.read_text() for each in pages}


def prose(text):
    return re.sub(r"^```.*?^```", "", text, flags=re.DOTALL | re.MULTILINE)


def section(text, heading):
    """What stands under a heading, up to the next one of any level."""
    found = re.search(rf"^#+ {re.escape(heading)}\n(.*?)(?=^#|\Z)", prose(text), re.S | re.M)
    return found[1] if found else ""


def rows(text):
    return [line.strip("|").split("|") for line in text.splitlines() if line.startswith("| ")]


def words(text):
    return set(re.findall(r"`([a-z][a-z0-9_]*)`", text))


def differences(what, program, page):
    program, page = set(program), set(page)
    lacking = {"manual": program - page, "program": page - program}
    return [f"{what}: the {side} lacks {x}" for side in lacking for x in sorted(lacking[side])]


def walk(command, name):
    """Each command below this one too, with its options."""
    options = [each for each in command.params if isinstance(each, click.Option)]
    shown = [each.opts + each.secondary_opts for each in options if not each.hidden]
    yield name, {flag for flags in shown for flag in flags if flag.startswith("--")}
    if isinstance(command, click.Group):
        context = click.Context(command)
        for each in command.list_commands(context):
            yield from walk(command.get_command(context, each), f"{name} {each}")


@cache
def all_commands():
    return dict([*walk(meshkey, "meshkey"), *walk(meshkeyd, "meshkeyd")])


def commands(manual):
    listed = {
        name[1]: set(re.findall(r"--[\w-]+", row[1]))
        for row in rows(manual["docs/reference/commands.md"])
        if (name := re.search(r"`(meshkeyd?(?: [a-z-]+)*)`", row[0]))
    }
    faults = differences("commands", all_commands(), listed)
    for name in listed.keys() & all_commands().keys():
        faults += differences(name, all_commands()[name], listed[name])
    return faults


def fields_of(source):
    if isinstance(source, str):
        file, name = source.split(":")
        tree = ast.parse((ROOT / file).read_text())
        (function,) = [each for each in tree.body if getattr(each, "name", None) == name]
        dicts = [each for each in ast.walk(function) if isinstance(each, ast.Dict)]
        calls = [each for each in ast.walk(function) if isinstance(each, ast.Call)]
        finishes = [each for each in calls if getattr(each.func, "attr", None) == "finish"]
        keys = {key.value for each in dicts for key in each.keys if isinstance(key, ast.Constant)}
        return keys | {word.arg for each in finishes for word in each.keywords if word.arg}
    if typing.get_origin(source) is typing.Literal:
        return set()
    if not is_record(source):
        return set().union(*map(fields_of, typing.get_args(source)))
    hints = typing.get_type_hints(source)
    return set(hints).union(*map(fields_of, hints.values()))


def is_record(kind):
    named = hasattr(kind, "_fields") or hasattr(kind, "__struct_fields__")
    return named or dataclasses.is_dataclass(kind) or typing.is_typeddict(kind)


def json_fields(manual):
    page = manual["docs/reference/json.md"]
    faults = differences("sections", DOCUMENTS, re.findall(r"^## (.*)", page, re.MULTILINE))
    covered = {name for heading in DOCUMENTS for name in heading.split(", ")}
    printing = [name for name, options in all_commands().items() if "--json" in options]
    faults += differences("--json", [name.removeprefix("meshkey ") for name in printing], covered)
    for heading, sources in DOCUMENTS.items():
        fields = set().union(*map(fields_of, sources))
        faults += differences(heading, fields, words(section(page, heading)))
    return faults


def metrics(manual):
    daemon = Metrics().registry
    SaeMetrics(daemon, "mesh0")
    LinkMetrics(daemon, "mesh0")
    exported = set()
    for registry in (daemon, WatchMetrics()._registry):
        # A scrape would not show the labels of a metric that has no value yet.
        for metric in registry._collector_to_names:
            name = metric._name + "_total" * (metric._type == "counter")
            labels = ",".join(metric._labelnames)
            exported.add(f"{name}{{{labels}}}" if labels else name)
    first_cells = "".join(row[0] for row in rows(manual["docs/reference/metrics.md"]))
    return differences("metrics", exported, re.findall(r"`(meshkey_.*?)`", first_cells))


def alerts(manual):
    rules = re.findall(r"alert: (\w+)", (ROOT / "deploy/prometheus/meshkey-rules.yml").read_text())
    return [
        fault
        for page in ("docs/reference/metrics.md", "docs/tasks/troubleshooting.md")
        for fault in differences(page, rules, re.findall(r"`(Meshkey\w+)`", manual[page]))
    ]


def codes(manual):
    faults = []
    for heading, known in {
        "Critical": status.CRITICAL,
        "Degraded": status.DEGRADED,
        "Findings of `meshkeyd check`": check.ADVICE,
    }.items():
        table = rows(section(manual["docs/reference/codes.md"], heading))
        faults += differences(heading, known, words("".join(map("".join, table))))
    return faults


def config_keys(kind, path=""):
    """Such as `radio.override.mac`, and `backend.sae.client` for a table with a type."""
    if isinstance(kind, msgspec.inspect.StructType):
        if kind.tag:
            path += f"{kind.tag}."
            yield path + kind.tag_field
        for field in kind.fields:
            yield path + field.name
            yield from config_keys(field.type, f"{path}{field.name}.")
    elif hasattr(kind, "item_type"):
        yield from config_keys(kind.item_type, path)
    else:
        for each in getattr(kind, "types", ()):
            yield from config_keys(each, path)


def shown_keys(value, path=""):
    if isinstance(value, list):
        for each in value:
            yield from shown_keys(each, path)
    elif isinstance(value, dict):
        path += f"{value['type']}." if "type" in value else ""
        for key, each in value.items():
            yield path + key
            yield from shown_keys(each, f"{path}{key}.")


def config(manual):
    blocks = re.findall(r"```toml\n(.*?)```", manual["docs/reference/config.md"], re.DOTALL)
    shown = tomllib.loads("".join(blocks))
    known = config_keys(msgspec.inspect.type_info(Config))
    faults = differences("config", known, shown_keys(shown))
    try:
        msgspec.convert(shown, Config, dec_hook=lambda kind, value: kind(value))
    except msgspec.ValidationError as error:
        faults.append(f"the example is refused: {error}")
    return faults


def links_of(page, text):
    """Each relative link's file, by its path in the checkout, and its anchor."""
    for target in re.findall(r"\]\((?!\w+:)([^)]*)\)", prose(text)):
        file, _, anchor = target.partition("#")
        path = ((ROOT / page).parent / file).resolve() if file else (ROOT / page).resolve()
        yield str(path.relative_to(ROOT.resolve())), anchor


def anchors(text):
    """As GitHub makes them."""
    headings = re.findall(r"^#+ (.*)", prose(text), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings}


def links(manual):
    return [
        f"{page} links to {file}#{anchor}"
        for page, text in manual.items()
        for file, anchor in links_of(page, text)
        if not (ROOT / file).exists() or (anchor and anchor not in anchors(manual.get(file, "")))
    ]


def index(manual):
    listed = {file for file, _ in links_of("docs/README.md", manual["docs/README.md"])}
    missing = manual.keys() - listed - {"README.md", "docs/README.md"}
    return [f"the index lacks {page}" for page in sorted(missing)]


def source_paths(manual):
    pattern = rf"(?<![\w/.-])(?:{FOLDERS.replace(' ', '|')})/[\w./*@-]*"
    return [
        f"{page} names {path}"
        for page, text in manual.items()
        for path in re.findall(pattern, text)
        if not any(ROOT.glob(path.rstrip("./")))
    ]


@cache
def pages_that_the_source_names():
    """The VM tests name theirs without `docs/`, in a call of `commands`."""
    files = [each for folder in FOLDERS.split() for each in (ROOT / folder).rglob("*")]
    return [
        (each.relative_to(ROOT), f"docs/{page}")
        for each in files
        if each.is_file() and "__pycache__" not in each.parts and not each.samefile(__file__)
        for page in re.findall(r'(?:docs/|commands\(")([\w/-]+\.md)', each.read_text("latin-1"))
    ]


def named_pages(manual):
    named = pages_that_the_source_names()
    return [f"{file} names {page}" for file, page in named if page not in manual]


@pytest.mark.parametrize(
    "faults",
    [
        commands,
        json_fields,
        metrics,
        alerts,
        codes,
        config,
        links,
        index,
        source_paths,
        named_pages,
    ],
)
def test_the_manual(manual, faults):
    assert faults(manual) == []


@pytest.mark.parametrize(
    ("faults", "page", "old", "new", "found"),
    [
        (commands, "reference/commands", "`meshkeyd links`", "`meshkeyd peers`", 2),
        (commands, "reference/commands", " --replan", " --anew", 2),
        (commands, "reference/commands", " --may-be-core", "", 1),
        (json_fields, "reference/json", "`key_fingerprint`", "`fingerprint`", 2),
        (json_fields, "reference/json", "`with_bootstrap_key`", "`bootstrapped`", 2),
        (json_fields, "reference/json", "`cut_off`", "it", 1),
        (json_fields, "reference/json", "## init", "## start\n\n## init", 1),
        (metrics, "reference/metrics", "`meshkey_has_share`", "`meshkey_share`", 2),
        (metrics, "reference/metrics", "{interface,state}", "{interface}", 2),
        (metrics, "reference/metrics", "macsec_switches_total", "macsec_switches", 2),
        (metrics, "reference/metrics", "watch_gain_ratio", "watch_gain", 2),
        (alerts, "reference/metrics", "`MeshkeyTwins`", "`MeshkeyClones`", 2),
        (alerts, "tasks/troubleshooting", "`MeshkeyTwins`", "it", 1),
        (codes, "reference/codes", "`astray`", "`lost`", 2),
        (codes, "reference/codes", "`liars`", "`cheats`", 2),
        (codes, "reference/codes", "`not_tls`", "`plain`", 2),
        (config, "reference/config", "visit_seconds =", "# ", 1),
        (config, "reference/config", "listen =", "bind =", 3),
        (config, "reference/config", "mtu = 1500", "mtu = 15", 1),
        (links, "README", "(tasks/theft.md)", "(tasks/thief.md)", 1),
        (links, "README", "commands.md#demo", "commands.md#tour", 1),
        (index, "README", "(tasks/theft.md)", "", 1),
        (source_paths, "explanation/protocol", "protocol/wire/messages", "protocol/messages", 1),
    ],
)
def test_a_check_can_fail(manual, faults, page, old, new, found):
    before, page = len(faults(manual)), f"docs/{page}.md"
    manual[page] = manual[page].replace(old, new)
    assert len(faults(manual)) == before + found


@pytest.mark.parametrize("page", ["docs/tasks/sae.md", "docs/tasks/monitoring.md"])
def test_a_page_that_the_source_names_is_missed(manual, page):
    del manual[page]
    assert any(fault.endswith(page) for fault in named_pages(manual))


def test_commands_in_nested_groups_are_found():
    leaf = click.Command("set", params=[click.Option(["--host"])])
    program = click.Group(commands=[click.Group("routers", commands=[leaf])])
    assert dict(walk(program, "meshkey"))["meshkey routers set"] == {"--host"}
