"""The one place where the protocol meets a broker.

Start at `dialer.py`, which has the topics. It opens a `Connection` to each broker, which reconnects
by itself. Each session of a connection is a `Client`, on a TLS socket from `sockets.py`, behind the
limits of `guard.py`. `private.py` holds all that we use of aiomqtt's and paho's insides.
"""
