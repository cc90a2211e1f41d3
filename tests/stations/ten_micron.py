"""A 10micron mount at byte level, with the commands that INDI's driver sends."""

import re

# Its statuses, as `:Gstat#` numbers them.
SIDEREAL, STOPPED, PARKING, PARKED, STILL, FOLLOWING = 0, 1, 2, 5, 7, 10
_COMMAND = re.compile(rb"\x06|:([^#]*)#")
_FIXED_REPLIES = {
    "\x06": "P", "GVP": "10micron GM2000HPS#", "GVZ": "Q-TYPE2012#", "GVN": "3.1.10#",
    "GVD": "Oct 03 2022#", "GVT": "12:00:00#", "GR": "12:00:00.00#", "GT": "60.2#",
    "GRTMP": "+010.0#", "GRPRS": "0950.0#", "modelcnt": "1#", "getalst": "20#", "Guaf": "0#",
    "Gt": "+47:04:00.0#", "Gg": "-015:29:00.0#", "GG": "+00:00:00.0#", "GL": "21:00:00.00#",
    "GC": "2026-12-20#", "GS": "03:00:00.00#",
}  # fmt: skip


class TenMicron:
    def __init__(self):
        self.status, self.heard = STILL, []
        self.dead = False
        """It hears and says nothing, as when its cable is pulled."""
        self.lost = set()
        """The commands that do not arrive."""
        self.after_track, self.after_halt = FOLLOWING, SIDEREAL
        self.refusing = False
        self.slow = False
        """Its reply to a window is shorter than the driver reads, which then waits for 5 s."""
        self._partial, self._ra_h = b"", 12.0

    def feed(self, data):
        self._partial += data
        reply = ""
        while found := _COMMAND.search(self._partial):
            self._partial = self._partial[found.end() :]
            command = (found[1] or found[0]).decode()
            if not self.dead and command not in self.lost:
                self.heard.append(command)
                reply += self._obey(command)
        return reply.encode()

    def commands(self):
        """Return those that have arrived and that move it or prepare to, without their values."""
        moves = (re.match(r"TLE.|Q$|PO$|KA$|AP$|MS$", command) for command in self.heard)
        return [move[0] for move in moves if move]

    def polls(self):
        return self.heard.count("Ginfo")

    def _obey(self, command):
        if command == "Ginfo":
            self._ra_h += 0.001 * (self.status != SIDEREAL)
            slewing = int(self.status == PARKING)
            return f"{self._ra_h:.5f},+45.0,E,180.0,45.0,2461395.375,{self.status},{slewing}#"
        if command.startswith("TLEL0"):
            return "V#"
        if command.startswith("TLEP"):
            return "2461395.37500000,2461395.38000000," + ("#" if self.slow else "F#")
        if command == "TLES":
            if self.refusing or self.status in (PARKING, PARKED):
                return "F#"
            self.status = self.after_track
            return "S#"
        if command == "KA":
            self.status = PARKING
        if command == "Q" and self.status in (FOLLOWING, PARKING):
            self.status = self.after_halt
        return _FIXED_REPLIES.get(command, "")
