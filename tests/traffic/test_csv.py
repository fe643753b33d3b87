import csv
import io
import re

import equinox as eqx
import pytest

from alvi_jax.traffic import read_csv

from .networks import DEMAND_TABLE, ENCODINGS, LINK_TABLE, TOWN, write, write_csv

pytestmark = pytest.mark.filterwarnings("error")


def resaved(text, change=lambda row: row, **dialect):
    file = io.StringIO()
    csv.writer(file, **dialect).writerows(map(change, csv.reader(io.StringIO(text))))
    return file.getvalue()


SPELLINGS = {
    "plain": str,
    "upper": str.upper,
    "spaced names": lambda text: text.replace("_", " "),
    "tabs": lambda text: resaved(text, delimiter="\t"),
    "bars and quotes": lambda text: resaved(text, delimiter="|", quoting=csv.QUOTE_ALL),
    "decimal commas": lambda text: "sep=;\n" + resaved(text, delimiter=";").replace(".", ","),
    "reversed": lambda text: resaved(text, lambda row: row[::-1]),
    "padded": lambda text: resaved(text, lambda row: ["", *(f" {c} " for c in row), ""]),
    "titles": lambda text: 'Town, "from 7 to 9\n,,\n\n' + text,
    "empty rows": lambda text: text.replace("\n", "\r,,,\r\r# a remark\r"),
    "two lines in a cell": lambda text: text.replace("A9, ", "A9,\n"),
}


@pytest.mark.parametrize("spell", SPELLINGS.values(), ids=SPELLINGS)
def test_spellings_in_every_encoding(tmp_path, spell):
    for encoding in ENCODINGS:
        paths = write_csv(tmp_path, spell(LINK_TABLE), spell(DEMAND_TABLE), encoding)
        assert eqx.tree_equal(read_csv(*paths, first_thru_node=3), TOWN)


def test_the_formats_mix(tmp_path):
    (links, demand), (net, trips) = write_csv(tmp_path), write(tmp_path)
    assert eqx.tree_equal(read_csv(net, demand), TOWN)
    assert eqx.tree_equal(read_csv(links, trips, first_thru_node=3), TOWN)


def test_given_times_undirected_links_and_tolls(tmp_path):
    links = "from_node_id,to_node_id,directed,length,free_speed,capacity,vdf_fftt,time,toll\n"
    links += "1,2,FALSE,1,60,5,7,99,2\n1,2,true,3,60,5,,99,0\n"
    network = read_csv(*write_csv(tmp_path, links), toll_factor=10, distance_factor=1)
    assert network.tails.tolist() == [1, 1, 2] and network.heads.tolist() == [2, 2, 1]
    assert network.free_flow_time.tolist() == [7, 3, 7] and network.tolls.tolist() == [21, 3, 21]


def test_zones_take_their_nodes_from_the_nodes_file(tmp_path):
    paths = write_csv(tmp_path, demand="o_zone_id,d_zone_id,volume\n1,2,5\n")
    nodes = tmp_path / "node.csv"
    nodes.write_text("node_id,zone_id\n1,\n2,2\n3,1\n4,\n")
    assert read_csv(*paths, nodes_path=nodes).origins.tolist() == [3]
    with pytest.warns(UserWarning, match="node.csv gives zones other nodes"):
        assert read_csv(*paths).origins.tolist() == [1]
    nodes.write_text("node_id,zone_id\n1,1\n2,2\n3,1\n")
    with pytest.raises(ValueError, match="line 2: zone 1 must have one node"):
        read_csv(*paths, nodes_path=nodes)


@pytest.mark.parametrize(
    ("file", "old", "new", "line", "cause"),
    [
        ("link", "to_node_id", "target", 1, "no header with the columns to_node_id"),
        ("link", "capacity", "size", 2, "no capacity"),
        ("link", "free_speed", "pace", 2, "no free-flow time"),
        ("link", "name", "from", 1, "from and from_node_id mean the same"),
        ("link", "10.5", "10,5", 2, "9 columns, but this row has 10"),
        ("link", "40,4.5", "40", 5, "9 columns, but this row has 8"),
        ("link", "10.5", '"1,050"', 2, "ambiguous"),
        ("link", "10.5", "", 2, "capacity must be a number"),
        ("demand", "volume", "count", 1, "no header with the columns volume"),
        ("demand", "2,1,0", "1,2,3", 4, "already given on line 3"),
        ("demand", "2,1,0", "1,8,3", 4, "No link has the node 8"),
        ("demand", "2,1,0", "Total,,62.75", 4, "a zone that has no name must be a whole"),
    ],
)
def test_faults_name_their_file_line_and_cause(tmp_path, file, old, new, line, cause):
    texts = {"link": LINK_TABLE, "demand": DEMAND_TABLE}
    texts[file] = texts[file].replace(old, new)
    with pytest.raises(ValueError, match=f"{file}.csv, line {line}: .*{re.escape(cause)}"):
        read_csv(*write_csv(tmp_path, *texts.values()))
