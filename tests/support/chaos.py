"""A seeded story of faults and operations. To replay one: `make soak SEEDS=17`."""

import argparse
import contextlib
import multiprocessing
import sys
import tempfile
from functools import cache
from pathlib import Path
from unittest import mock

from msgspec.structs import replace

from meshkey.agent.errors import InputError, OperationError
from meshkey.controller.mesh.changes import Wish
from meshkey.crypto import bls
from meshkey.protocol import envelope
from meshkey.protocol.messages import Answer, Outcome
from support.checks import Checks, Violation, require
from support.world import Killed, World

STEPS = 12
SIZES = [(1, 1), (3, 2), (4, 3), (5, 3)]


class Story:
    def __init__(self, folder, seed):
        self.world = World(folder, seed)
        self.rng, self.checks, self.log = self.world.rng, Checks(self.world), []
        self._calm, self._liar = {}, None

    def tell(self):
        world, checks = self.world, self.checks
        world.operate(Wish(self.rng.choice(SIZES)))
        faults = [self.crash, self.blackout, self.partition, self.bad_air, self.full_disk]
        faults += [self.damage, self.liar, self.crash]
        for _ in range(STEPS):
            step = self.operation if self.rng.random() < 0.4 else self.rng.choice(faults)
            self.log.append(f"{world.now:6.1f} {step.__name__}")
            self.log[-1] += f" {step()}"
            world.run(self.rng.choice([0.1, 2, 10, 30]))
            checks.manifest_is_kept()
        world.run(100)  # every fault has ended by then
        if self._shares_suffice():
            checks.converges()
        checks.manifest_is_kept()
        world.operate(Wish())
        checks.converges()
        checks.manifest_is_kept()
        status = world.status()
        require(status["spare_cores"] >= 0, f"no quorum after apply: {status['advice']}")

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
        cores = self.world.office.manifest.body.core_names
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
        """It tells a wrong time, and hands out wrong partials and signatures."""
        name, time = self._someone(), self.rng.choice([0.0, 1e9])
        machine, wrong = self.world.machines[name], bls.sign(7, b"something else")
        self._liar = self._liar or name
        if self._liar != name or not machine.router:
            return None

        def lie(reply):
            message = envelope.read(self.world.root, reply, Outcome | Answer)[1]
            if isinstance(message, Answer):
                return envelope.sign(machine.identity, replace(message, time=time, settled=True))
            return reply

        self._for_a_while(machine, rewrite=lie)
        self._for_a_while(machine.router._shares, partial=lambda slot: wrong)
        forged = machine.router._responder._signatures
        self._for_a_while(
            machine.router._responder,
            _signatures=lambda m: [replace(each, value=wrong) for each in forged(m)],
        )
        return name

    def operation(self):
        rng, world = self.rng, self.world
        wishes = [Wish(), Wish(rng.choice(SIZES)), Wish(replan=True), Wish(refresh=True)]
        wishes += [Wish(rekey=True), Wish(rng.choice(SIZES), max_moves=1)]
        if len(world.office.state.revoked) < 2:
            wishes += [Wish(revoke=(self._someone(),))] * 2
        wish, fate = rng.choice(wishes), rng.choice(["none", "none", "controller", "router"])
        steps = iter(range(rng.randint(0, 50), -1000, -1))

        def at_step(_):
            if next(steps) == 0 and fate != "none":
                if fate == "controller":
                    raise Killed
                self.crash()

        world.at_step, outcome = at_step, "failed"
        with contextlib.suppress(Killed, OperationError, InputError):
            outcome = world.operate(wish).ceremony
        world.at_step = lambda _: None
        # Manifests are public, so a thief has them all.
        signed = world.office.manifest
        for name in world.running.keys() & {each.name for each in signed.body.revoked}:
            world.running[name]._offer(signed.payload, world.clock(name))
        return wish, fate, outcome


def run_seed(seed):
    # Every router checks the same signatures, which takes a quarter of the time if not remembered.
    remembered = {name: cache(getattr(bls, name)) for name in ("verify", "public_key", "sign")}
    with tempfile.TemporaryDirectory() as folder, mock.patch.multiple(bls, **remembered):
        story = Story(Path(folder), seed)
        try:
            story.tell()
        except Exception as error:
            log = "\n".join(story.log)
            raise Violation(f"{error!r}\n{log}\nreplay: make soak SEEDS={seed}") from error
        return story.log


def _failure(seed):
    try:
        run_seed(seed)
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
