"""INDI's real drivers behind a relay on loopback, since indiserver listens on every address."""

import contextlib
import os
import re
import select
import socket
import subprocess
import threading

from satlock_hil.devices.serial_lines import open_pty
from support import program, wait_for


def _keep_running(stack, step):
    stop = threading.Event()

    def run():
        while not stop.is_set():
            step()

    thread = threading.Thread(target=run)
    thread.start()
    stack.callback(thread.join)
    stack.callback(stop.set)


def on_pty(stack, emulator):
    """Put an emulator on a serial line, and return the path of the other end."""
    line = open_pty(stack)

    def answer():
        if select.select([line.descriptor], [], [], 0.05)[0]:
            line.write(emulator.feed(os.read(line.descriptor, 4096)))

    _keep_running(stack, answer)
    return line.path


class Relay:
    """One driver for each device, and one client. The test speaks as a second client."""

    def __init__(self, stack, home, driver, devices, prefix=()):
        self.said, self.asked, self.drivers, self._client = "", "", [], None
        self.rewrite = lambda text: text
        """What the client gets in place of what the drivers said."""
        self._listener = stack.enter_context(socket.create_server(("127.0.0.1", 0)))
        self.address = self._listener.getsockname()
        self.server = "{}:{}".format(*self.address)
        for device in devices:
            pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "bufsize": 0}
            environment = {"HOME": str(home), "INDIDEV": device}
            process = subprocess.Popen([*prefix, program(driver)], env=environment, **pipes)
            stack.enter_context(process)
            stack.callback(process.kill)
            self.drivers.append(process)
        self._partial = {process.stdout: b"" for process in self.drivers}
        self._tell('<getProperties version="1.7"/>\n')
        stack.callback(lambda: self._client and self._client.close())
        _keep_running(stack, self._serve)

    def set(self, kind, device, name, **values):
        members = "".join(f'<one{kind} name="{n}">{v}</one{kind}>' for n, v in values.items())
        self._tell(
            f'<new{kind}Vector device="{device}" name="{name}">{members}</new{kind}Vector>\n'
        )

    def connect(self, device, port=None):
        """Tell a driver to connect, to this port and no other, and return whether it did."""
        seen = len(self.said)
        if port:
            self.set("Switch", device, "DEVICE_AUTO_SEARCH", INDI_ENABLED="Off", INDI_DISABLED="On")
            self.set("Text", device, "DEVICE_PORT", PORT=port)
        self.set("Switch", device, "CONNECTION", CONNECT="On")
        answer = rf"<setSwitchVector\s+device=.{device}.\s+name=.CONNECTION.\s+state=.(Ok|Alert)"
        return wait_for(lambda: re.search(answer, self.said[seen:]))[1] == "Ok"

    def drop_logs(self):
        self.rewrite = lambda text: re.sub(r"(?s)<message.*?/>", "", text)

    def cut(self):
        self._client.shutdown(socket.SHUT_RDWR)

    def _tell(self, text):
        for driver in self.drivers:
            driver.stdin.write(text.encode())

    def _serve(self):
        sources = [self._client or self._listener, *self._partial]
        for source in select.select(sources, [], [], 0.02)[0]:
            with contextlib.suppress(ConnectionError):
                if source is self._listener:
                    self._client = source.accept()[0]
                elif source in self._partial:
                    data = self._partial[source] + source.read(65_536)
                    whole = re.match(rb"(?s)(.*(Vector>|/>))?", data)[0]
                    self._partial[source] = data[len(whole) :]
                    self._pass_on(whole.decode())
                else:
                    self._take_from_client()

    def _take_from_client(self):
        data = b""
        with contextlib.suppress(ConnectionError):
            data = self._client.recv(65_536)
        self.asked += data.decode()
        self._tell(data.decode())
        if not data:
            self._client.close()
            self._client = None

    def _pass_on(self, text):
        self.said += text
        if self._client:
            self._client.sendall(self.rewrite(text).encode())
