"""A chain of staged routers in the virtual world, whose links follow their stages.

The routers and the controller are real, and so are the keeper's rules. What it does to a kernel is
not here: `tests/vm/test_takeover.py` has that.
"""

import itertools
from functools import partial

from msgspec.structs import replace

from meshkey.controller.mesh.attempt import cut_over
from meshkey.protocol.router import events
from meshkey.protocol.router.stages import Progress
from meshkey.protocol.stored import CutoverRecord, Records
from meshkey.protocol.wire.cutover import Stage
from meshkey.protocol.wire.links import Link, Links
from meshkey.protocol.wire.messages import Backbone, CutoverReport
from support.world import CONTROLLER, World, mac

REVERT_AFTER = 60


class CutoverWorld(World):
    """The controller has a cable to a. `broken` routers have no link on the new set-up."""

    def __init__(self, folder, backend, names="abcd", seed=0):
        self.backend, self.broken, self.unstaged, self.chain = backend, set(), set(), names
        self.progress = dict.fromkeys(names, Progress())
        self.boots, self.cabled, self.blind = dict.fromkeys(names, 0), {"a"}, set()
        super().__init__(folder, seed, names)
        routers = self.inventory.state.routers
        self.inventory.update(routers=routers | {"a": replace(routers["a"], entry=True)})
        self._turn()

    def boot(self, name):
        self.boots[name] += 1
        self.progress[name] = self.progress[name].booted(boot_id := str(self.boots[name]))
        super().boot(name, boot_id=boot_id, cutover=lambda: self._report(name))
        self.machines[name].router.links_moved("staged", 0.0)

    def stages(self):
        return {name: each.stage for name, each in self.progress.items()}

    def cutover(self, goal=Stage.KEYED, leave_out=False):
        inventory = self.mortal_inventory()
        plan, _ = cut_over(
            inventory,
            goal,
            revert_after=REVERT_AFTER,
            leave_out=leave_out,
            call=partial(self.control, inventory=inventory),
            approve=lambda _: None,
            say=print,
        )
        return plan

    def linked(self, one, other):
        """Whether data passes between two neighbours."""
        stages = [self.progress[each].stage for each in (one, other)]
        if Stage.KEYED not in stages:
            return True
        alike = Stage.OLD not in stages if self.backend == "macsec" else len(set(stages)) == 1
        return alike and not self.broken & {one, other}

    def send(self, sender, receiver, payload, arrive=None):
        ends = [sender, receiver]
        if CONTROLLER in ends:
            ends.remove(CONTROLLER)
            ends.append(ends[0] if ends[0] in self.cabled else "a")
        first, last = sorted(map(self.chain.index, ends))
        if all(self.linked(*pair) for pair in itertools.pairwise(self.chain[first : last + 1])):
            super().send(sender, receiver, payload, arrive)

    def _near(self, name):
        return [n for n in self.chain if abs(self.chain.index(n) - self.chain.index(name)) == 1]

    def _act(self, name, event):
        """Under macsec the relay works on the bare link, whatever the stages."""
        if isinstance(event, events.Broadcast) and self.backend == "macsec":
            for other in self._near(name):
                self.later(0.01, self._overhear, "carry", name, other, event.payload)
        elif isinstance(event, events.Relayed):
            self.later(0.01, self._overhear, "hear_relayed", name, event.caller, event.payload)
        else:
            super()._act(name, event)

    def _overhear(self, method, sender, name, payload):
        if router := self.machines[name].router:
            getattr(router, method)(sender, payload, self.clock(name))
            self._flush(name)

    def _turn(self):
        for name, machine in self.machines.items():
            before = progress = self.progress[name]
            orders, now = Records(machine.store).load(CutoverRecord), self.clock(name)
            if orders.verdict:
                progress = progress.decide(orders.terms.attempt, orders.outcome, now)
            elif orders.terms and progress.accepts(orders.terms, now):
                progress = progress.begin(orders.terms)
            self.progress[name] = progress.advance(now)
            if self.progress[name] != before and machine.router:
                machine.router.links_moved("moving", now)
                self._flush(name)
            peers = [
                n for n in self._near(name) if self.backend == "macsec" or self.linked(name, n)
            ]
            machine.links = Links((mac(name),), tuple(Link(mac(n), 54, 0) for n in peers))
            if name in self.blind:
                machine.links = Links()
        self.later(0.5, self._turn)

    def _report(self, name):
        boot_id, now, progress = str(self.boots[name]), self.clock(name), self.progress[name]
        if name in self.unstaged:
            return CutoverReport(boot_id, now)
        peers = tuple(mac(each) for each in self._near(name) if self.linked(name, each))
        return CutoverReport(
            boot_id,
            now,
            (Backbone(self.backend, mac(name), True, peers),),
            settled=progress.settled,
            reached=progress.stage,
            terms=progress.terms,
            on_trial=progress.on_trial,
            dwell=10.0 * (self.backend == "macsec"),
        )
