"""What the command offers."""

from typing import NamedTuple


class System(NamedTuple):
    summary: str
    picture: str
    settings: dict[str, tuple[str, str]]  # by name: the default, and what it means


_FIGURE_3 = "0-1,0-2,0-3,0-4,0-5,0-6,0-7,0-8,0-9,1-8,2-4,2-7,2-8,4-7,5-8,6-7,8-9"
_LEVELS = "auto", "cut-off of the queue lengths"
_LOAD = "0.3", "arrival rate for each queue; the service rate is 1"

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
    "csma": System(
        "a random-access network with an interference graph",
        "the graph, coloured by activity",
        {
            "graph": (_FIGURE_3, "edges between classes 0, 1, 2, ..."),
            "arrival": ("0.25" + ",0.4" * 9, "rate of new packets, by class"),
            "backoff": ("3", "back-off rate"),
            "transmission": ("3", "transmission rate"),
            "share": ("auto", "each class's share of the nodes"),
            "levels": _LEVELS,
            "buffer": ("auto", "packets that a node can hold, if that is limited"),
        },
    ),
    "asip": System(
        "the inclusion process, whose gates pass whole batches",
        "the busy period's cdf, and its three limits",
        {
            "arrival": ("1", "rate of new particles"),
            "gates": ("1", "opening rate of each gate"),
            "sites": ("auto", "number of sites, where gates is one number; by default 10"),
        },
    ),
    "controlled-queue": System(
        "a queue whose server slows down until the load is 1",
        "the power law of the busy periods",
        {
            "arrival": ("1", "rate of new customers"),
            "arrival_scv": ("1", "squared coefficient of variation of the gaps between them"),
            "service_scv": ("1", "the same for service times: 0 is constant, and else gamma"),
            "power": ("1", "the controller is phi(U) = arrival / (1 + arrival * U) ** power"),
            "events": ("100000", "budget of customers for each replica"),
            "replicas": ("100", "independent runs"),
            "seed": ("0", "of the random numbers"),
        },
    ),
    "local-choice": System(
        "queues where a job joins the shorter of two neighbours",
        "the tail of the queue length",
        {"load": _LOAD, "degree": ("2", "neighbours of a queue"), "levels": _LEVELS},
    ),
    "random-choice": System(
        "queues where a job joins the shortest of a few drawn at random",
        "the tail of the queue length",
        {"load": _LOAD, "choices": ("2", "queues drawn for each job"), "levels": _LEVELS},
    ),
}
