"""What both programs need of the machine that they run on, and of what its users type.

- `mqtt/` connects to brokers. It is the only way in which one router reaches another over IP.
- `files.py` and `locks.py` write files that survive a power cut, and keep two processes apart.
- `text.py`, `units.py`, `sheet.py` and `names.py` read text, rates, CSV and lists as people type
  them.
- `columns.py` lays out a table, and `passphrases.py` says whom to ask for a passphrase.
- `errors.py` and `command.py` turn a failure into one message and an exit code.
- `bundle.py` names the files and ports that the controller and the daemon must agree on.

This file imports nothing, so that the planner can use these without loading the protocol.
"""
