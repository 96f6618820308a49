"""The survey: every router's signed link report, joined into one NetJSON map."""

import asyncio
import secrets
from dataclasses import dataclass, field

import msgspec

from ...protocol.trust import outranks
from ...protocol.wire.links import Links
from ...protocol.wire.manifest import Peer, SignedManifest, newest_of
from ...protocol.wire.messages import Inquiry, Report
from .caches import remember_answers, remember_macs
from .calls import Caller
from .examination import Examination
from .rates import Estimate, resolve


@dataclass(frozen=True)
class Survey:
    """What the routers have reported, and what follows from that about their links."""

    reports: dict[str, Report]
    silent: dict[str, str]
    """Router -> why."""
    estimates: dict[tuple[str, str], Estimate]
    warnings: list[str]
    manifests: list[SignedManifest]
    neighbours: dict[str, list[str]]
    """For every enrolled router, those that it has a link with, the fastest first."""
    unknown_peers: dict[str, list[str]]
    """A name or MAC address -> the routers that have a link to it."""
    contested: list[str]
    """MAC addresses that several routers claim."""
    asked_at: float
    """By the caller's clock."""
    signing: Examination = field(default_factory=Examination)
    """Empty until the cores have been examined."""

    @property
    def rates(self) -> dict[tuple[str, str], float]:
        return {ends: each.rate_mbps for ends, each in self.estimates.items()}

    @property
    def manifest(self) -> SignedManifest | None:
        return newest_of(self.manifests)

    @property
    def core_names(self) -> list[str]:
        return self.manifest.body.core_names if self.manifest else []

    @property
    def is_amended(self) -> bool:
        return self.manifest is not None and self.manifest.amends is not None

    @property
    def is_forked(self) -> bool:
        """Whether the manifests come from two controllers that did not know of each other."""
        newest = self.manifest
        return newest is not None and any(
            each.payload != newest.payload and not outranks(newest, each) for each in self.manifests
        )

    def able_to(self, capability: str) -> set[str]:
        """The routers that answered, and whose release can do this."""
        return {n for n, each in self.reports.items() if capability in each.status.capabilities}

    def links(self, name: str) -> Links:
        return self.reports[name].links or Links()


async def take_survey(caller: Caller, peers: list[Peer] | None = None) -> Survey:
    """Of all routers, or of `peers` with the rest taken as silent."""
    inventory, asked_at = caller.inventory, caller.now()
    reports = await _gather(caller, peers or inventory.peers)
    # Silence at an address that is only being tried says nothing of the router.
    asked = reports if inventory.is_tentative else [peer.name for peer in peers or inventory.peers]
    remember_answers(inventory, asked, reports)
    silent = {p.name: caller.why_silent(p) for p in inventory.peers if p.name not in reports}
    links = {name: report.links or Links() for name, report in reports.items()}
    macs = remember_macs(inventory, {name: each.macs for name, each in links.items()})
    gone = {*inventory.state.revoked, *(each.name for each in inventory.state.former.values())}
    found = resolve(links, {name: macs.get(name, ()) for name in {*gone, *silent} - {*links}})
    warnings = [f"{name} is silent: {why}" for name, why in silent.items()] + found.warnings
    manifests = caller.manifests(reports)
    return Survey(
        reports,
        silent,
        found.estimates,
        warnings,
        manifests,
        found.neighbours,
        found.unknown_peers,
        found.contested,
        asked_at,
    )


async def _gather(caller: Caller, peers: list[Peer]) -> dict[str, Report]:
    """Links and a manifest may each fill a message, so they are asked for apart."""
    reports, replies = await asyncio.gather(
        caller.inquire(peers), caller.call(peers, Inquiry(secrets.token_bytes(16), with_links=True))
    )
    return {
        name: msgspec.structs.replace(reports[name], links=each.links)
        for name, (each, _) in replies.items()
        if isinstance(each, Report) and name in reports
    }
