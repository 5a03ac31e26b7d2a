"""An XDMF time series, which points into result.h5 and so copies nothing."""

import xml.etree.ElementTree as xml
from pathlib import Path

from ..results.file import FIELDS, ResultFile


def write_series(path: Path, file: ResultFile, link: str) -> None:
    """`link` is the path of result.h5 from this file."""
    vertices, levels = len(file.vertices), len(file.times)

    def add_data(parent: xml.Element, name: str, shape: str, kind: str = "Float") -> None:
        size = file.cells.itemsize if kind == "Int" else 8
        settings = {"Dimensions": shape, "NumberType": kind, "Precision": str(size)}
        xml.SubElement(parent, "DataItem", settings, Format="HDF").text = f"{link}:/{name}"

    root = xml.Element("Xdmf", Version="2.0")
    domain = xml.SubElement(root, "Domain")
    series = xml.SubElement(domain, "Grid", GridType="Collection", CollectionType="Temporal")
    for level, time in enumerate(file.times.tolist()):
        grid = xml.SubElement(series, "Grid", Name="spacetime", GridType="Uniform")
        xml.SubElement(grid, "Time", Value=repr(time))
        count = str(len(file.cells))
        cells = xml.SubElement(grid, "Topology", TopologyType="Tetrahedron", NumberOfElements=count)
        add_data(cells, "cells", f"{count} 4", "Int")
        add_data(xml.SubElement(grid, "Geometry", GeometryType="XYZ"), "vertices", f"{vertices} 3")
        for name in (*reversed(FIELDS), "sensitivity"):
            field = xml.SubElement(grid, "Attribute", Name=name, Center="Node")
            if name not in FIELDS:
                add_data(field, name, str(vertices))
                continue
            slab = xml.SubElement(
                field, "DataItem", ItemType="HyperSlab", Dimensions=f"1 {vertices}"
            )
            start_stride_count = xml.SubElement(
                slab, "DataItem", Dimensions="3 2", Format="XML", NumberType="Int"
            )
            start_stride_count.text = f"{level} 0 1 1 1 {vertices}"
            add_data(slab, name, f"{levels} {vertices}")
    xml.indent(root)
    xml.ElementTree(root).write(path, encoding="utf-8", xml_declaration=True)
