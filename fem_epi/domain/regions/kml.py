"""KML, as Google Earth and GIS programs save it. Links to other files are not followed."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element
from xml.parsers import expat

import numpy as np
import shapely

from fem_epi.arrays import Floats
from fem_epi.domain.regions.features import Features, choose_layer, columns, polygon, selected
from fem_epi.domain.regions.options import Options
from fem_epi.domain.regions.projection import LONGITUDE_LATITUDE
from fem_epi.errors import InputError

_DEEPEST_PATH = 20  # folders


def parse_kml_features(text: str, options: Options) -> Features:
    """Reads every placemark, or those in the folders that `layer` names."""
    if "<!ENTITY" in text:
        raise InputError("declares XML entities, which KML does not use. Export it again.")
    try:
        root = _parsed(text.lstrip())
        marks = root.findall(".//Placemark")
        repairs: list[str] = []
        if options.layer is not None:
            marks, repairs = _in_layer(root, options.layer)
        attributes = columns([_attributes(mark) for mark in marks])
        features = selected(
            attributes, len(marks), options, LONGITUDE_LATITUDE, lambda at: [_shape(marks[n]) for n in at]
        )
        return replace(features, repairs=repairs)
    except InputError:
        raise
    except (expat.ExpatError, ValueError, shapely.errors.ShapelyError) as error:
        raise InputError(f"is not well-formed KML ({error}). Export it again.") from error


def _parsed(text: str) -> Element:
    """Parses XML without namespaces, as GDAL does: files often use xsi: or gx: and never declare them."""
    builder, parser = ElementTree.TreeBuilder(), expat.ParserCreate()
    parser.buffer_text = True
    parser.StartElementHandler = lambda tag, attributes: builder.start(tag.rpartition(":")[2], attributes)
    parser.EndElementHandler = lambda tag: builder.end(tag.rpartition(":")[2])
    parser.CharacterDataHandler = builder.data
    parser.Parse(text, True)
    return builder.close()


def _in_layer(root: Element, layer: str) -> tuple[list[Element], list[str]]:
    """Returns the placemarks of all the folders with a name, or a path such as North/Districts, and notes."""
    folders = list(_folders(root))
    named: dict[str, list[tuple[str, Element]]] = {}
    for path, folder in folders:
        for start in reversed(range(len(path))):
            named.setdefault("/".join(path[start:]), []).append(("/".join(path), folder))
    chosen = named[choose_layer(list(named), layer)]
    # A folder may lie in another of its name.
    marks = list(dict.fromkeys(mark for _, folder in chosen for mark in folder.iter("Placemark")))
    paths = list(dict.fromkeys(path for path, _ in chosen))
    mend = f" For one alone, give its path, such as '{paths[-1]}'." if len(paths) > 1 else ""
    return marks, [f"{len(chosen)} folders are called '{layer}', and all were read.{mend}"] * (
        len(chosen) > 1
    )


def _folders(root: Element) -> Iterator[tuple[tuple[str, ...], Element]]:
    """Yields each named folder or document, with the names that lead to it."""
    waiting: list[tuple[tuple[str, ...], Element]] = [((), root)]
    for path, parent in waiting:
        for child in parent:
            if child.tag in ("Folder", "Document"):
                name = (child.findtext("name") or "").strip()
                waiting.append(((*path[-_DEEPEST_PATH:], name) if name else path, child))
                if name:
                    yield waiting[-1]


def _attributes(mark: Element) -> dict[str, Any]:
    found = {"id": mark.get("id"), **{key: mark.findtext(key) for key in ("name", "description")}}
    found |= {data.get("name", ""): data.findtext("value") for data in mark.iterfind(".//Data")}
    found |= {data.get("name", ""): data.text for data in mark.iterfind(".//SimpleData")}
    return {key: value for key, value in found.items() if value is not None}


def _shape(mark: Element) -> shapely.Geometry | None:
    """Returns a placemark's polygons, without the point that may carry their label; else its points."""
    if areas := mark.findall(".//Polygon"):
        return shapely.MultiPolygon(
            [
                polygon(_positions(area, "outerBoundaryIs") + _positions(area, "innerBoundaryIs"))
                for area in areas
            ]
        )
    points = _positions(mark, "Point") + _positions(mark, "LineString")
    return shapely.multipoints(np.concatenate(points)) if points else None


def _positions(parent: Element, tag: str) -> list[Floats]:
    """Reads tuples of longitude, latitude and perhaps height. Some programs put spaces after their commas."""
    texts = (found.text or "" for found in parent.iterfind(f".//{tag}//coordinates"))
    tuples = (",".join(part.strip() for part in text.split(",")).split() for text in texts)
    return [np.array([one.split(",")[:2] for one in ring], float).reshape(len(ring), 2) for ring in tuples]
