"""What the command offers. The defaults are each paper's example."""

from typing import NamedTuple


class System(NamedTuple):
    summary: str
    picture: str
    settings: dict[str, tuple[str, str]]  # by name: the default, and what it means


SYSTEMS = {
    "loss-network": System(
        "a loss network whose customers move between nodes",
        "the energy landscape",
        {
            "arrival": ("0.68,9", "rate of new customers at a node, by class"),
            "transfer": ("1", "rate at which a customer moves to another node"),
            "service": ("0", "rate at which a customer leaves"),
            "demand": ("1,20", "units of capacity that a customer takes"),
            "capacity": ("20", "units that a node has"),
        },
    ),
}
