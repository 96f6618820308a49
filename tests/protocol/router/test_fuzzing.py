import random

import pytest

from support.fuzzing import run_case


@pytest.mark.parametrize("case", ["6c193a8f"], ids=["a stored session beyond the end of time"])
def test_what_fuzzing_has_found(case):
    run_case(bytes.fromhex(case))


def test_a_router_runs_on_after_edited_messages_and_records():
    rng = random.Random(1)
    for _ in range(500):
        run_case(rng.randbytes(rng.choice([4, 6, 8])))
