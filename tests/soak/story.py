"""A seeded story of faults and operations. To replay one: `make soak SEEDS=17`."""

import argparse
import contextlib
import multiprocessing
import sys
import tempfile
from functools import cache
from pathlib import Path
from unittest import mock

from meshkey.controller.mesh.ceremonies import CeremonyStopped
from meshkey.controller.mesh.changes import ChangeRequest
from meshkey.controller.mesh.syncing import survey_and_examine
from meshkey.controller.mesh.watching import Policy, Watcher
from meshkey.crypto import bls
from meshkey.crypto.identity import Subject
from meshkey.host.errors import InputError, OperationError
from soak.heist import Heist
from soak.week import Week
from support.invariants import Invariants, Violation, require
from support.liars import Liar
from support.thief import keeping_discarded_keys
from support.world import GRACE, Killed, World

STEPS, LIARS_STEPS = 12, 2
# The findings of `status` that hold something against the routers that they name.
BLAME = {"failing_cores", "liars", "unheard_cores", "twins", "silent_cores", "no_share"}
SIZES = [(1, 1), (3, 2), (3, 3), (4, 3), (5, 3)]


class Story:
    def __init__(self, folder, seed):
        self.world = World(folder, seed, radios=True)
        self.rng, self.checks, self.log = self.world.rng, Invariants(self.world), []
        self._calm, self._liar = {}, None

    def tell(self):
        self.world.operate(ChangeRequest(self.rng.choice(SIZES)))
        self._live_through_faults()
        self._live_with_a_liar()

    def _live_through_faults(self):
        world, checks = self.world, self.checks
        faults = [self.crash, self.blackout, self.partition, self.bad_air, self.full_disk]
        faults += [self.damage, self.liar, self.crash, self.theft_after_a_broken_move]
        for _ in range(STEPS):
            step = self.operation if self.rng.random() < 0.4 else self.rng.choice(faults)
            self.log.append(f"{world.now:6.1f} {step.__name__}")
            self.log[-1] += f" {step()}"
            world.run(self.rng.choice([0.1, 2, 10, 30]))
            checks.manifest_is_kept()
            if self.rng.random() < 0.3:
                checks.status_is_true(self._liar)
        world.run(100)  # every fault has ended by then
        if self._shares_suffice():
            checks.converges()
        checks.manifest_is_kept()
        world.operate(ChangeRequest())
        checks.converges()
        checks.manifest_is_kept()
        status = world.status()
        require(status["spare_cores"] >= 0, f"no quorum after apply: {status['advice']}")

    def _live_with_a_liar(self):
        """All else works. Whatever the operator does, only the liar suffers; then it is revoked."""
        world, rng = self.world, self.rng
        while self._liar is None or self._liar in world.inventory.state.revoked:
            former = sorted(self.checks.thief.members() - {*world.manifest.core_names})
            self._liar = rng.choice([self._someone(), *former[-1:]])
        liar, watcher = self._liar, Watcher(Policy(dead_seconds=0, gain=1, gain_seconds=0))
        honest = set(world.manifest.core_names) - {liar}
        for _ in range(LIARS_STEPS):
            world.machines[liar].rewrite = lies = self._new_lies()
            world.run(rng.choice([0, 25, 65]))
            request = rng.choice(
                [ChangeRequest(), ChangeRequest(refresh=True), ChangeRequest(rekey=True), None]
            )
            self.log.append(f"{world.now:6.1f} {liar} lies {lies}; {request or 'watch'}")
            try:
                if (
                    request := request
                    or watcher.judge(world.inventory, world.control(survey_and_examine), 0).request
                ):
                    world.operate(request)
            except CeremonyStopped as stopped:
                blame = stopped.blame
                require(liar in (blame.culprit, blame.accuser), f"blamed {blame.culprit}: {blame}")
            except (OperationError, InputError):
                pass
            for each in self.checks.status_is_true(liar)["findings"]:
                require(each["code"] not in BLAME or each["routers"] == [liar], f"blamed: {each}")
            require(honest <= set(world.manifest.core_names), "an honest core was moved")
        self.log.append(f"{world.now:6.1f} revoke {liar}")
        world.operate(ChangeRequest(revoke=(liar,)))
        self.checks.revoked_learn_nothing()
        require(honest <= set(world.manifest.core_names), "an honest core was moved")
        world.run(GRACE + 2)
        advice = self.checks.status_is_true()["advice"]
        require(not advice, f"not Healthy after the liar's revocation: {advice}")

    def _shares_suffice(self):
        """Else only the operator can help, with a fresh key. Either manifest may be in force."""
        signed = [r.manifest for r in self.world.running.values() if r.manifest]
        manifest = max((each.body for each in signed), key=lambda m: m.version, default=None)
        lost = {
            name for name, key in self.checks.robbed if manifest and key == manifest.commitments
        }
        lost |= {each.name for each in manifest.revoked} if manifest else set()
        return manifest and len(set(manifest.core_names) - lost) >= manifest.threshold

    def _someone(self):
        cores = self.world.inventory.manifest.body.core_names
        return self.rng.choice(self.rng.choice([cores, list(self.world.machines)]))

    def _for_a_while(self, target, **values):
        seconds = self.rng.uniform(1, 90)
        for name, value in values.items():
            _, usual = self._calm.setdefault((id(target), name), (target, getattr(target, name)))
            setattr(target, name, value)
            self.world.later(seconds, setattr, target, name, usual)

    def _boot(self, name):
        if name not in self.world.running:
            self.world.boot(name)

    def crash(self, name=None):
        name = name or self._someone()
        self.world.kill(name)
        if self.world.machines[name].store.has_failed:
            self.checks.sessions.pop(name, None)  # it could not store how far it was
        self.world.later(self.rng.choice([0.1, 5, 90]) * self.rng.random(), self._boot, name)
        return name

    def blackout(self):
        return [self.crash(name) for name in self.world.machines]

    def partition(self):
        names = self.rng.sample(list(self.world.machines), self.rng.randint(1, 4))
        self._for_a_while(self.world, cut_off=set(names))
        return names

    def bad_air(self):
        self._for_a_while(self.world, loss=0.2, repeats=0.2, most_delay=self.rng.choice([1.5, 12]))

    def full_disk(self):
        name = self._someone()
        self._for_a_while(self.world.machines[name].store, full=True)
        return name

    def damage(self):
        name, record = self.crash(), self.rng.choice(["shares", "sessions", "manifest"])
        if record == "shares":
            self.checks.robbed |= {(name, each) for each in self.checks.shares(name)}
        self.checks.sessions.pop(name, None)
        self.world.machines[name].store[record] = b"{cut"
        return name, record

    def liar(self):
        """One and the same router, for a while."""
        self._liar = self._liar or self._someone()
        self._for_a_while(self.world.machines[self._liar], rewrite=(lies := self._new_lies()))
        return self._liar, lies

    def _new_lies(self):
        return Liar(self.world, self._liar, self.rng)

    def theft_after_a_broken_move(self):
        """The controller dies while it moves the whole key to a router, which is then stolen."""
        name = self.rng.choice(self.world.inventory.peers).name
        if len(self.world.inventory.state.revoked) >= 2:
            return None
        request, fatal_step = ChangeRequest((1, 1), cores=(name,)), self.rng.randint(0, 8)
        move = self._operate(request, "controller", fatal_step, counting_from="Invitation")
        return move, self._operate(ChangeRequest(revoke=(name,)), "none", 0)

    def operation(self):
        rng, world = self.rng, self.world
        requests = [
            ChangeRequest(),
            ChangeRequest(rng.choice(SIZES)),
            ChangeRequest(replan=True),
            ChangeRequest(refresh=True),
        ]
        requests += [ChangeRequest(rekey=True), ChangeRequest(rng.choice(SIZES), max_moves=1)]
        requests += [ChangeRequest((1, 1), cores=(self._someone(),))]
        if len(world.inventory.state.revoked) < 2:
            dealt_to = sorted(self.checks.thief.members() - {*world.manifest.core_names}) or ["a"]
            requests += [
                ChangeRequest(revoke=(name,)) for name in (self._someone(), rng.choice(dealt_to))
            ]
        fate = rng.choice(["none", "none", "controller", "router"])
        return self._operate(rng.choice(requests), fate, rng.randint(0, 90))

    def _operate(self, request, fate, fatal_step, counting_from=""):
        world, steps = self.world, []

        def at_step(label):
            if steps or counting_from in label:
                steps.append(label)
            if len(steps) == fatal_step + 1 and fate != "none":
                if fate == "controller":
                    raise Killed
                self.crash()

        world.at_step, outcome = at_step, "failed"
        with contextlib.suppress(Killed, OperationError, InputError):
            outcome = world.operate(request).ceremony
            if request.revoke:
                self.checks.revoked_learn_nothing()
        world.at_step = lambda _: None
        # Manifests are public, so a thief has them all.
        signed = world.inventory.manifest
        for name in world.running.keys() & {each.name for each in signed.body.revoked}:
            world.running[name]._offer(signed.payload, world.clock(name))
        return request, fate, outcome


def run_seed(seed, kind=Story):
    # Every router checks the same signatures, which takes a quarter of the time if not remembered.
    remembered = {name: cache(getattr(bls, name)) for name in ("verify", "public_key", "sign")}
    with (
        tempfile.TemporaryDirectory() as folder,
        mock.patch.multiple(bls, **remembered),
        mock.patch.object(Subject, "verify", cache(Subject.verify)),
        keeping_discarded_keys(),
    ):
        story = kind(Path(folder), seed)
        try:
            story.tell()
        except Exception as error:
            log = "\n".join(story.log)
            raise Violation(f"{error!r}\n{log}\nreplay: make soak SEEDS={seed}") from error
        return story.log


def is_caught(kind, complaint, first):
    for seed in range(first, first + 60):
        try:
            run_seed(seed, kind)
        except Violation as error:
            if complaint in str(error):
                return f"make soak SEEDS={seed}" in str(error)
    return False


def _failure(seed):
    try:
        for kind in (Story, Week, Heist):
            run_seed(seed, kind)
    except Violation as error:
        return f"seed {seed}: {error}\n"
    return None


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("seeds", help="one seed, or FIRST-LAST")
    first, _, last = parser.parse_args().seeds.partition("-")
    seeds, failures = range(int(first), int(last or first) + 1), 0
    with multiprocessing.Pool() as pool:
        for done, failure in enumerate(pool.imap(_failure, seeds), 1):
            failures += failure is not None
            if failure or done % 50 == 0 or done == len(seeds):
                print(f"{failure or ''}{done} of {len(seeds)} seeds, {failures} failed", flush=True)
    sys.exit(failures > 0)


if __name__ == "__main__":
    main()
