"""Operations on a live mesh. All work on the `inventory.py`, and reach routers through `calls.py`.

- Looking: `survey.py` gathers the reports, `rates.py` and `live_map.py` make a map of them, and
  `examination.py` tests the cores. `status.py` gives the verdict, from `findings.py`, and
  `overview.py` all that the map shows.
- Changing: start at `operation.py`. `changes.py` decides what a request takes, with `choosing.py`
  for the cores. `deployment.py` carries that out, with `ceremonies.py`, `generations.py` and
  `revocations.py`. `syncing.py` brings routers up to date before and after.
- `cutover.py` plans a cutover, `stragglers.py` finds who it would cut off, and `attempt.py` runs
  it.
- `moving.py`, `replacing.py`, `retiring.py` and `scheduling.py` build on a change.
- `keys.py` and `protecting.py` hold the root key. `delegating.py` makes and ends delegates,
  `charters.py` says what they may do, `amending.py` is a delegate's change, and `learning.py` takes
  in what another folder has done.
- `watching.py` and `watch_rounds.py` are `meshkey watch`. The rest need no network.
"""
