"""KML, as Google Earth and GIS programs save it. Links to other files are not followed."""

from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
import shapely

from fem_epi.arrays import Floats
from fem_epi.domain.regions.features import Features, choose_layer, columns, polygon, selected
from fem_epi.domain.regions.options import Options
from fem_epi.domain.regions.projection import LONGITUDE_LATITUDE
from fem_epi.errors import InputError


def parse_kml_features(text: str, options: Options) -> Features:
    """Every placemark, or those in the folder that `layer` names."""
    if "<!ENTITY" in text:
        raise InputError("declares XML entities, which KML does not use. Export it again.")
    try:
        root = ElementTree.fromstring(text.lstrip())
        if options.layer is not None:
            folders = {(f.findtext("{*}name") or "").strip(): f for f in root.iterfind(".//{*}Folder")}
            root = folders[choose_layer(list(folders), options.layer)]
        marks = root.findall(".//{*}Placemark")
        attributes = columns([_attributes(mark) for mark in marks])
        return selected(
            attributes, len(marks), options, LONGITUDE_LATITUDE, lambda at: [_shape(marks[n]) for n in at]
        )
    except InputError:
        raise
    except (ElementTree.ParseError, ValueError, shapely.errors.ShapelyError) as error:
        raise InputError(f"is not well-formed KML ({error}). Export it again.") from error


def _attributes(mark: Element) -> dict[str, Any]:
    found = {"id": mark.get("id"), **{key: mark.findtext(f"{{*}}{key}") for key in ("name", "description")}}
    found |= {data.get("name", ""): data.findtext("{*}value") for data in mark.iterfind(".//{*}Data")}
    found |= {data.get("name", ""): data.text for data in mark.iterfind(".//{*}SimpleData")}
    return {key: value for key, value in found.items() if value is not None}


def _shape(mark: Element) -> shapely.Geometry | None:
    """Its polygons, without the point that may carry their label; else its points."""
    if areas := mark.findall(".//{*}Polygon"):
        return shapely.MultiPolygon(
            [
                polygon(_positions(area, "outerBoundaryIs") + _positions(area, "innerBoundaryIs"))
                for area in areas
            ]
        )
    points = _positions(mark, "Point") + _positions(mark, "LineString")
    return shapely.multipoints(np.concatenate(points)) if points else None


def _positions(parent: Element, tag: str) -> list[Floats]:
    """Tuples of longitude, latitude and perhaps height; some programs put spaces after their commas."""
    texts = (found.text or "" for found in parent.iterfind(f".//{{*}}{tag}//{{*}}coordinates"))
    tuples = (",".join(part.strip() for part in text.split(",")).split() for text in texts)
    return [np.array([one.split(",")[:2] for one in ring], float).reshape(len(ring), 2) for ring in tuples]
