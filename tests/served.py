"""A controller's service behind a real socket, on a thread, which a test can silence."""

import contextlib
import threading
from typing import NamedTuple

import zmq

from satlock.flights.controllers import MemoryController
from satlock_core.wire.client import Connection


class Served(NamedTuple):
    address: str
    wire: Connection
    answering: threading.Event
    """While this is clear, whatever is sent is lost."""


@contextlib.contextmanager
def served(settings):
    socket = zmq.Context.instance().socket(zmq.ROUTER)
    address = f"tcp://127.0.0.1:{socket.bind_to_random_port('tcp://127.0.0.1')}"
    answering, done = threading.Event(), threading.Event()

    def serve():
        with contextlib.closing(MemoryController(settings)) as controller:
            while not done.is_set():
                if socket.poll(20):
                    route, frame = socket.recv_multipart()
                    for reply in controller.exchange([frame], route) if answering.is_set() else ():
                        socket.send_multipart([route, reply])

    thread = threading.Thread(target=serve)
    answering.set()
    thread.start()
    try:
        with Connection(address, timeout_s=120) as wire:
            wire.exchange([])
            yield Served(address, wire, answering)
    finally:
        done.set()
        thread.join()
        socket.close(0)
