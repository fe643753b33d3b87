"""What the columns of GMNS and AequilibraE mean. Expected values are worked out in closed form."""

import json

import equinox as eqx
import jax
import numpy as np
import pytest

from alvi_jax._cli import main
from alvi_jax.traffic import assign, read_csv

pytestmark = pytest.mark.filterwarnings("error")

ENDS, DEMAND = "from_node_id,to_node_id,capacity", "o_zone_id,d_zone_id,volume\n"
# The way from 10 to 20 takes 2 through 30, and 6 through 5.
ROADS = f"{ENDS},vdf_fftt,vdf_alpha\n10,30,1,1,0\n30,20,1,1,0\n10,5,1,3,0\n5,20,1,3,0\n"
NODES = "node_id,zone_id,node_type\n5,1,\n6,1,\n10,1,centroid\n7,1,\n20,2,Centroid\n30,3,centroid\n"


@pytest.fixture
def read(tmp_path):
    def read(link, demand=DEMAND + "1,2,5", node=None, config=None, **options):
        for name, text in {"link": link, "demand": demand, "node": node, "config": config}.items():
            if text is not None:
                (tmp_path / f"{name}.csv").write_text(text, "utf-8")
        return read_csv(tmp_path / "link.csv", tmp_path / "demand.csv", **options)

    return read


@pytest.mark.parametrize(
    ("columns", "cells", "config", "minutes"),
    [
        ("length,free_speed", "1000,60", "dataset_name,long_length,speed\nx,meter,kph", 1),
        ("length,free_speed", "5280,30", "Speed;Long Length\nMiles per hour;Feet", 2),
        ("length,free_speed", "1.609344,60", "long_length,speed\nkm,mph", 1),
        ("length,free_speed", "2,60", "long_length,speed\nmile,NaN", 2),
        ("length,free_speed", "2,60", "seed,epochs\n1,2\n3,4", 2),
        ("length (m),free_speed (km/h)", "1000,60", None, 1),
        ("length [km],free_speed [m/s]", "1.2,10", None, 2),
        ("length (ft),free_speed", "5280,60", "long_length,speed\nmile,mph", 1),
        ("length (km),free_speed", "3,60", None, 3),
        ("free_flow_time (s)", "90", None, 1.5),
        ("vdf_fftt (h),length", "0.5,1", "long_length,speed\nfurlong,knot", 30),
    ],
)
def test_units(read, columns, cells, config, minutes):
    network = read(f"{ENDS},{columns}\n1,2,9,{cells}", config=config)
    assert network.free_flow_time == pytest.approx([minutes], rel=1e-14)


@pytest.mark.parametrize(
    ("columns", "cells", "config", "cause"),
    [
        ("length (furlong),free_speed (mph)", "1,1", None, "link.csv, line 1: .*'furlong'"),
        ("length,free_speed", "1,1", "long_length,speed\nkm,knot", "config.csv, line 2: .*'knot'"),
        ("length,free_speed", "1,1", "long_length,speed\nkm,kph\nm,kph", "one row"),
        ("length,free_speed", "1,1", "", "config.csv, line 1: .*no table"),
        ("length (m),free_speed", "1,1", None, "speed has no unit"),
        ("length,free_speed (m/s)", "1,1", None, "length has no unit"),
        ("time (ticks)", "1", None, "'ticks'"),
        ("time,allowed_uses", "1,group7", None, "allowed_uses 'group7' admits cars. Add 'auto'"),
        ("time,direction", "1,2", None, "direction must be 1, -1 or 0"),
        ("time,direction", "1,BA", None, "direction must be a number"),
        ("time,direction,directed", "1,0,true", None, "direction is 0, but directed is true"),
        ("time,lanes_ba", "1,2", None, "lanes_ba holds for one direction"),
    ],
)
def test_what_cannot_be_used_is_refused_by_name(read, columns, cells, config, cause):
    with pytest.raises(ValueError, match=cause):
        read(f"{ENDS},{columns}\n1,2,9,{cells}", config=config)


def test_capacity_and_demand_count_over_the_same_time(read):
    links, demand = f"{ENDS} (veh/day),time\n1,2,9,1", "o,d,volume (veh/{})\n1,2,5"
    assert read(links, demand.format("d")).capacity == 9
    with pytest.raises(ValueError, match="different times"):
        read(links, demand.format("h"))


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ("1,2,9,1000,60", "average link takes 1000 minutes"),
        ("1,2,9,1,60\n#1,2,9,1,60", "line 3: this row starts with #"),
        ("1,2,9,1,60\n2,3,9,1,60\n3,l,9,1,60", "line 4: 'l' is read as a node of its own"),
        ("1,2,9,1,60\nA,B,9,1,60\nb,C,9,1,60", "line 4: 'b' is read as a node of its own"),
    ],
)
def test_likely_slips_get_a_warning(read, rows, cause):
    with pytest.warns(UserWarning, match=cause):
        read(f"{ENDS},length,free_speed\n{rows}")


def test_nan_is_an_empty_cell(read, tmp_path):
    links = f"{ENDS},length,free_speed,toll,lanes,time,directed,allowed_uses\n1,2,9,1,60" + 5 * ",@"
    nodes, path = "node_id,zone_id\n1,1\n2,2\n3,@", tmp_path / "node.csv"
    nan, empty = (
        read(links.replace("@", x), node=nodes.replace("@", x), nodes_path=path)
        for x in ("NaN", "")
    )
    assert eqx.tree_equal(nan, empty) and nan.capacity == 9 and nan.tolls == 0


def test_named_nodes_keep_their_names(read, tmp_path):
    links, demand = f'{ENDS},time,b\nA,"Köln, Süd",1,1,0\n"Köln, Süd",7,1,1,0', DEMAND + "A,7,5"
    network = read(links, demand)
    assert [network.node_names[node] for node in network.tails] == ["A", "Köln, Süd"]
    total = jax.grad(lambda t: assign(network.replace(free_flow_time=t)).total_time)
    np.testing.assert_allclose(total(np.ones(2)), [5, 5])
    with pytest.raises(ValueError, match="from node 7 to node A"):
        assign(network.replace(origins=2, destinations=0))
    with pytest.raises(ValueError, match="`node_names` has no entry for node 3"):
        network.replace(origins=3)
    table, document = tmp_path / "flows.csv", tmp_path / "flows.json"
    files = tmp_path / "link.csv", tmp_path / "demand.csv", "--csv", table, "-o", document
    assert main(["traffic", *map(str, files)]) == 0
    assert table.read_text("utf-8").splitlines()[1].startswith('A,"Köln, Süd",5.0,1.0')
    last = json.loads(document.read_text("utf-8"))["links"][1]
    assert (last["from"], last["to"], last["flow"]) == ("Köln, Süd", "7", 5)
    with pytest.raises(ValueError, match="needs numbered nodes"):
        read(links, demand, first_thru_node=2)
    with pytest.raises(ValueError, match="line 3: no link has the node 'Total'"):
        read(links, demand + "\nTotal,Total,5")


@pytest.mark.parametrize("name", ["1-2", "12e45", "1" * 32])
def test_names_may_be_made_of_digits(read, name):
    assert read(f"{ENDS},time\n{name},B,9,1", f"{DEMAND}{name},B,5").node_names == (name, "B")


@pytest.mark.parametrize("node", ["", "NaN", "NULL", "#N/A", "1.000", "1 000", "1.2E+11", "01"])
def test_a_damaged_number_is_not_a_name(read, node):
    with pytest.raises(ValueError, match="line 3: .*node"):
        read(f"{ENDS},time\n1,2,9,1\n2,{node},9,1")


@pytest.mark.parametrize("given", [True, False])
@pytest.mark.parametrize(
    ("nodes", "demand"),
    [
        (NODES, DEMAND + "1,2,5"),
        (NODES.replace(",1,", ",North,"), DEMAND + "North,2,5"),
        (NODES.replace(",3,", ",10,"), "o_node_id,d_node_id,volume\n10,20,5"),
        ("node_id,is_centroid\n5,0\n10,1\n20,1\n30,1", DEMAND + "10,20,5"),
    ],
)
def test_trips_use_their_centroids_and_pass_no_other(read, tmp_path, nodes, demand, given):
    network = read(ROADS, demand, nodes, nodes_path=tmp_path / "node.csv" if given else None)
    assert (network.origins, network.destinations) == (10, 20)
    assert assign(network).link_flows.tolist() == [0, 0, 5, 5]


def test_centroids_can_be_opened(read):
    result = assign(read(ROADS, node=NODES, first_thru_node=0))
    assert result.link_flows.tolist() == [5, 5, 0, 0]
    with pytest.raises(ValueError, match="another network"):
        assign(read(ROADS, node=NODES), warm_start=result)
    with pytest.raises(ValueError, match="cannot pass centroids"):
        read(ROADS, node=NODES.replace("5,1,", "5,4,centroid"))


def test_zones_whose_centroid_is_in_doubt(read):
    with pytest.raises(ValueError, match="zone 1 must have one node"):
        read(ROADS, node=NODES.replace("30,3", "30,1"))
    with pytest.raises(ValueError, match="node.csv, line 2"):
        read(ROADS, node=NODES.replace("5,1,", "5"))
    with pytest.raises(ValueError, match="node.csv, line 1"):
        read(ROADS, node="")
    # As in Lima, where a centroid lies in a zone that another centroid stands for.
    nodes = "node_id,zone_id,node_type\n10,20,centroid\n20,20,centroid\n5,10,"
    with pytest.warns(UserWarning, match="node of the same id"):
        network = read(ROADS, DEMAND + "10,20,5", nodes)
    assert (network.origins, network.destinations) == (10, 20)


@pytest.mark.parametrize(
    ("column", "cells"),
    [
        ("allowed_uses", ['"WALK, BIKE"', "bus", "bike;Auto", "ALL"]),
        ("modes", ["wb", "t", "tc", "c"]),
    ],
)
def test_cars_keep_off_links_for_others(read, column, cells):
    links = f"{ENDS},time,{column}\n" + "1,2,,,{}\n1,2,9,1,{}\n1,2,9,2,{}\n1,2,9,3,{}\n1,2,9,4,"
    with pytest.warns(UserWarning, match=r"line 2: some links \(2, .* exclude cars"):
        assert read(links.format(*cells)).free_flow_time.tolist() == [2, 3, 4]


def test_direction_turns_a_link_and_dir_flag_does_not(read):
    rows = "2,1,-1,1,9,1\n2,3,0,1,9,1\n3,4,1,-1,9,1\n4,5,NB,0,9,1"
    network = read(f"a_node,b_node,direction,dir_flag,capacity,time\n{rows}")
    assert network.tails.tolist() == [1, 2, 3, 4, 3] and network.heads.tolist() == [2, 3, 4, 5, 2]
