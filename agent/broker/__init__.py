"""A router's own MQTT broker. Start at `running.py`, which configures and starts mosquitto.

`embedded.py` stands in where there is no mosquitto, and `apparmor.py` finds out whether a profile
keeps mosquitto from its files.
"""
