"""Changes to the lanelet2 maps that `support.signals.write_map` writes."""

import re
from xml.etree import ElementTree

TOKYO = (35.62, 139.78)


def edit(path, pattern, replacement, count=1):
    text, edits = re.subn(pattern, replacement, path.read_text(), count=count, flags=re.DOTALL)
    assert edits
    path.write_text(text)


def name_projector(folder, name, origin=TOKYO, more=""):
    text = "projector_type: {}\nmap_origin:\n  latitude: {} # [deg]\n  longitude: {}\n  altitude: 900\n{}"
    (folder / "map_projector_info.yaml").write_text(text.format(name, *origin, more))


def give_degrees(path, degrees_of):
    """Give each node the (lat, lon) of its local_x + i local_y, and leave those tags 500 m off."""
    tree = ElementTree.parse(path)
    for node in tree.iter("node"):
        x, y = (float(tag.get("v")) for tag in node)
        node.attrib.update(zip(("lat", "lon"), map(repr, degrees_of(complex(x, y))), strict=True))
        node[0].set("v", str(x + 500))
        ElementTree.SubElement(node, "tag", k="ele", v="700")
    tree.write(path)
