"""What a controller at the far end of the wire can do, as far as its status shows."""

from dataclasses import dataclass, fields

from satlock_core.wire.messages import Status


@dataclass(frozen=True)
class Capabilities:
    """A client asks what a controller can do by these names, and never works out its release."""

    names_roles: bool
    """The controller's status says which role the asker's key has."""
    serves_overviews: bool
    """The controller answers an `overview-request`, and does not count one as a refusal."""
    identifies_orders: bool
    """Each order has an id, and a report that answers no order is held."""
    counts_confirmations: bool
    """The controller's status counts the paired bits that terminals have confirmed."""
    keeps_notices: bool
    """Trouble stays in the controller's status until an operator acknowledges it."""
    keeps_stocks: bool
    """The controller's status has the stock of each demand that has a use."""
    caps_pools_in_mission_time: bool
    """A late report meets the room that its pool had when its link ended."""
    passes_over_idle_slots: bool
    """A slot with no option does not count as missed."""
    samples_skies: bool
    """`coordinated` decides slots with sampled skies as well as the network."""
    numbers_deliveries: bool
    """The controller gives numbered deliveries to devices that take them, and can `reconcile`."""
    guards_stations: bool
    """A name can have several outages, and each withdraws a station's contacts at once.

    The controller also remembers mounts, gives their silence some grace, and raises a timeline's
    revision with any change at all.
    """

    @staticmethod
    def of(status: Status) -> "Capabilities":
        """Return the capabilities of the controller that sent this status.

        Release 0.1.0 has none of them, and is the only one that leaves `role` empty. Release 0.2.0
        lacks only deliveries and the guarding of stations.
        """
        released = {field.name: bool(status.role) for field in fields(Capabilities)}
        released["guards_stations"] = status.most_outages > 1
        return Capabilities(**released | {"numbers_deliveries": status.arrived_bits is not None})
