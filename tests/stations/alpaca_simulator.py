"""Run by `make alpaca`, since the simulators are large and slow to start."""

import contextlib
import http.client
import json
import subprocess
from urllib.parse import urlencode

from satlock.flights.child_process import child
from stations.equipment import assert_routed_around, free_port
from support import program, wait_for


def test_the_controller_routes_around_a_station_that_the_simulator_turns_unsafe(tmp_path):
    port = free_port()

    def put(path, **form):
        with contextlib.closing(http.client.HTTPConnection("127.0.0.1", port, timeout=30)) as to:
            body = urlencode({"ClientID": 2, "ClientTransactionID": 1, **form})
            kind = {"Content-Type": "application/x-www-form-urlencoded"}
            to.request("PUT", f"/api/v1/{path}", body, kind)
            assert json.load(to.getresponse())["ErrorNumber"] == 0

    def is_up():
        with contextlib.suppress(ConnectionError):
            put("observingconditions/0/connected", Connected=True)
            return True

    def safety(name, **form):
        return lambda: put(f"safetymonitor/0/{name}", **form)

    def cover(share):
        return lambda: put("observingconditions/0/cloudcover", CloudCover=share)

    command = [program("alpaca-simulators"), "--host", "127.0.0.1", "--port", str(port)]
    with child(["sh", "-c", 'exec "$@" >/dev/null', "sh", *command], subprocess.DEVNULL):
        wait_for(is_up, 180)
        cover(0.1)()
        changes = [
            (safety("connected", Connected=True), "A is clear", "A-B"),
            (safety("issafe", IsSafe=False), "A is blocked", "B-C"),
            (safety("issafe", IsSafe=True), "A is clear", "A-B"),
            (cover(0.8), "A is blocked", "B-C"),
            (cover(0.1), "A is clear", "A-B"),
            (safety("connected", Connected=False), "is not connected", "B-C"),
        ]
        url = f"http://127.0.0.1:{port}"
        assert_routed_around(
            tmp_path, ["alpaca", "--url", url, "--cloud-scale", "fraction"], changes
        )
