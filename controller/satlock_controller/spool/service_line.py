"""The spool's line to the service, on which it is a client like any other."""

from satlock_controller.service.access import Sender
from satlock_controller.service.service import Service
from satlock_core.wire import messages as m

_ROUTE = b"\0spool"
_READER = Sender("observer", name="spool")


class ServiceLine:
    def __init__(self, service: Service) -> None:
        self.service = service
        self._for_devices: m.Outgoing = []

    def ask(self, message: m.Message, sender: Sender = _READER) -> m.Message:
        """Return the service's answer to a message, and keep what it has for devices."""
        *others, (_, reply) = self.service.receive(_ROUTE, sender, m.encode(message))
        self._for_devices += others
        return reply

    def count(self, refused: m.Refused) -> m.Message:
        """Have the service count a refusal, and return it as a message."""
        return self.service.refuse(_ROUTE, refused)[0][1]

    def take_for_devices(self) -> m.Outgoing:
        outgoing, self._for_devices = self._for_devices, []
        return outgoing
