"""The names under which files give each column."""

import re

# The first name of each column is the one that errors show.
LINK_NAMES = {
    "tail": "from_node_id init_node tail_node from_node a_node start_node tail from init",
    "head": "to_node_id term_node head_node to_node b_node end_node head to term",
    "capacity": "capacity cap",
    "length": "length distance",
    "time": "vdf_fftt vdf_fftt1 free_flow_time free_flow_travel_time fftt fft ff_time time",
    "b": "vdf_alpha vdf_alpha1 b alpha bpr_alpha",
    "power": "vdf_beta vdf_beta1 power beta bpr_beta",
    "speed": "free_speed speed speed_limit free_flow_speed",
    "toll": "toll",
    "type": "link_type type",
    "lanes": "lanes",
    "total_capacity": "vdf_cap vdf_cap1",
    "directed": "directed",
}
CSV_LINK_NAMES = LINK_NAMES | {
    "toll": "toll vdf_toll vdf_toll1",
    "type": "",
    "direction": "direction dir",
    "uses": "allowed_uses allowed_use",
    "modes": "modes",
}
DEMAND_NAMES = {
    "origin": "o_zone_id from_zone_id o_node_id origin_id origin from o",
    "destination": "d_zone_id to_zone_id d_node_id destination_id destination to d",
    "demand": "volume demand trips flow",
}
NODE_NAMES = {"node": "node_id", "zone": "zone_id", "type": "node_type", "centroid": "is_centroid"}
CONFIG_NAMES = {"length": "long_length", "speed": "speed"}

UNIT = re.compile(r"\([^()]*\)|\[[^\[\]]*\]")


def plain(name: str) -> str:
    """A name without its unit, letter case, spaces and punctuation."""
    return re.sub(r"[\W_]", "", UNIT.sub("", name)).casefold()


def unit_of(name: str) -> str:
    """What a column's name has in brackets."""
    return "".join(unit[1:-1] for unit in UNIT.findall(name)).strip()


def meanings(names: dict[str, str]) -> dict[str, str]:
    """From each plain name to the column that it stands for."""
    return {plain(name): column for column, listed in names.items() for name in listed.split()}
