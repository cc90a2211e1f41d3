"""What the scripts that wrote each release's files have in common. No test imports this."""

import inspect
import json
import re
import subprocess
import sys

import satlock
from compatibility.released import plain
from compatibility.wire import decode, encode


def command(*arguments, folder=None):
    """Run `satlock` with these arguments, and return what it prints."""
    line = [sys.executable, "-m", "satlock", *map(str, arguments)]
    return subprocess.run(line, cwd=folder, check=True, stdout=subprocess.PIPE, text=True).stdout


class Recorder:
    """A client that keeps every frame that it exchanges, and confirms every pairing."""

    def __init__(self, ask):
        self.ask, self.exchange = ask, []

    def send_frame(self, frame):
        self.exchange.append((frame, self.ask(frame)))
        return [decode(reply) for reply in self.exchange[-1][1]]

    def send(self, kind, **fields):
        replies = self.send_frame(encode({"type": kind, **fields}))
        assert all(reply["type"] != "refusal" for reply in replies), replies
        self.confirm(replies)
        return replies

    def confirm(self, replies):
        for order in replies:
            if order["type"] == "pair":
                bits = sum(total["bits"] for total in order["totals"])
                self.send("paired", satellite=order["satellite"], bits=bits)

    def status(self):
        return self.send("status-request", pools=True)[0]


def scenario_values(paths):
    """Return each scenario's keys and first two passes, by its file's name."""
    return {
        "scenarios": {path.name: satlock.load_scenario(path).model_dump() for path in paths},
        "passes": {path.name: satlock.passes(path)[:2] for path in paths},
    }


def public_functions():
    """Return the parameters of each function of the API, by its name."""
    return {
        name: inspect.signature(function).parameters.values()
        for name in sorted(satlock.__all__)
        if inspect.isfunction(function := getattr(satlock, name))
    }


def public_surface():
    """Return every command's flags, the API's names, and each function's parameters."""
    listed = command("--help").partition("Options:")[2]
    return {
        "flags": {
            name: sorted(set(re.findall(r"(?<![\w-])--?[a-z][\w-]*", command(name, "--help"))))
            for name in re.findall(r"^  (\w[\w-]*)  ", listed, re.M)
        },
        "names": sorted(satlock.__all__),
        "parameters": {
            name: {parameter.name: parameter.kind.name for parameter in parameters}
            for name, parameters in public_functions().items()
        },
    }


def write_values(release, values):
    text = json.dumps(values, indent=1, default=plain)
    (release / "values.json").write_text(text + "\n", "utf-8")
