"""The options that both ends of a connection share."""

import socket as system

import zmq


def configure(socket: zmq.Socket[bytes], address: str) -> None:
    """Set a socket's options, so that TCP's keep-alive finds a vanished peer.

    ZeroMQ's own heartbeats stay off. They make libzmq abort when a peer closes while the receive
    queue is full, and they wait behind data, which cuts a slow link in the middle of an upload.
    """
    socket.linger = 0
    socket.ipv6 = _needs_ipv6(address)
    socket.tcp_keepalive = 1
    socket.tcp_keepalive_idle, socket.tcp_keepalive_intvl, socket.tcp_keepalive_cnt = 5, 5, 3


def _needs_ipv6(address: str) -> bool:
    """Return whether an address can be reached only by IPv6.

    With the option on, libzmq tries only a name's IPv6 address, so IPv4 is preferred.
    """
    scheme, _, rest = address.partition("://")
    host = rest.rpartition(":")[0]
    if scheme != "tcp" or host in ("", "*"):
        return False
    if "[" in host:
        return True
    try:
        return all(family == system.AF_INET6 for family, *_ in system.getaddrinfo(host, None))
    except (OSError, ValueError):
        return False
