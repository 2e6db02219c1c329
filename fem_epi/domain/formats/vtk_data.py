"""VTK's files and PyVista's datasets, through VTK itself.

meshio lacks polygonal data and several cell types, and keeps only the last piece of a VTU file.
"""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkCommonCore import vtkIdList, vtkLogger, vtkOutputWindow, vtkStringOutputWindow
from vtkmodules.vtkFiltersCore import vtkAppendFilter

from fem_epi.arrays import Indices
from fem_epi.domain.formats.common import add_arrays, damaged, decoded, unreadable
from fem_epi.domain.formats.resaved import restore
from fem_epi.domain.formats.vtk_checks import check_legacy, check_xml
from fem_epi.domain.raw import SHAPES, Block, RawMesh, grouped
from fem_epi.domain.repair.splitting import add_polyhedra
from fem_epi.errors import InputError

_TYPES = {
    "vertex": (1, 2),
    "line": (3, 4, 21, 35, 68, 75),
    "triangle": (5, 6, 22, 34, 69, 76),
    "polygon": (7,),
    "quad": (8, 9, 23, 28, 30, 70, 77),
    "tetra": (10, 24, 71, 78),
    "hexahedron": (11, 12, 25, 29, 33, 72, 79),
    "wedge": (13, 26, 31, 32, 73, 80),
    "pyramid": (14, 27, 37, 74, 81),
}
_SHAPES = {code: shape for shape, codes in _TYPES.items() for code in codes}
_EMPTY, _POLYLINE, _STRIP, _PIXEL, _VOXEL = 0, 4, 6, 8, 11
_POLYHEDRA = (15, 16, 42)
_BEZIER = range(75, 82)
_HIDDEN = 32  # a bit of vtkGhostType


def read_vtk(path: Path, data: bytes, original: Path) -> RawMesh:
    """`path` holds `data`, which is the content of `original` in an encoding that VTK reads."""
    if data.lstrip().startswith(b"<"):
        check_xml(data, original)
        reader = import_module("vtkmodules.vtkIOXML").vtkXMLGenericDataObjectReader()
    else:
        check_legacy(data)
        reader = import_module("vtkmodules.vtkIOLegacy").vtkDataSetReader()
        for kind in ("Scalars", "Vectors", "Normals", "Tensors", "ColorScalars", "TCoords", "Fields"):
            getattr(reader, f"ReadAll{kind}On")()
    del data
    with _complaints_as_errors():
        reader.SetFileName(os.fsencode(path))  # a name that is not UTF-8 cannot be passed as text
        reader.Update()
    return from_vtk(reader.GetOutputDataObject(0))


@contextmanager
def _complaints_as_errors() -> Iterator[None]:
    """VTK only logs that a file is broken, and returns what it has."""
    window, before, verbosity = (
        vtkStringOutputWindow(),
        vtkOutputWindow.GetInstance(),
        vtkLogger.GetCurrentVerbosityCutoff(),
    )
    vtkOutputWindow.SetInstance(window)
    vtkLogger.SetStderrVerbosity(vtkLogger.VERBOSITY_OFF)
    try:
        yield
    finally:
        vtkOutputWindow.SetInstance(before)
        vtkLogger.SetStderrVerbosity(verbosity)
    if lines := [line for line in str(window.GetOutput()).splitlines() if line.strip()]:
        cause = re.sub(r"^vtk\w+ \(\w+\): | for file:.*", "", lines[min(1, len(lines) - 1)])
        raise unreadable("VTK", cause.strip(" .!"))


def from_vtk(dataset: Any) -> RawMesh:
    if dataset is None or not dataset.IsA("vtkDataSet"):
        raise InputError("holds no single mesh. Merge its blocks (in PyVista: combine) and save it as .vtu.")
    if not dataset.GetNumberOfCells() or not dataset.GetNumberOfPoints():
        return RawMesh(np.empty((0, 3)))
    grid = dataset if dataset.IsA("vtkUnstructuredGrid") else _unstructured(dataset)
    raw = RawMesh(vtk_to_numpy(grid.GetPoints().GetData()).astype(float), cell_count=grid.GetNumberOfCells())
    on_points, on_cells = _arrays(grid.GetPointData()), _arrays(grid.GetCellData())
    hidden = on_cells.get("vtkGhostType", np.zeros(raw.cell_count, np.uint8)) & _HIDDEN > 0
    polyhedra = _add_cells(raw, grid, np.flatnonzero(~hidden))
    raw.blocks.append(Block("tetra", np.empty((0, 4), int), polyhedra))  # so that their tags are found
    restore(raw, _arrays(dataset.GetFieldData()), on_cells)
    add_arrays(raw, on_points, on_cells)
    raw.blocks = [block for block in raw.blocks if len(block.nodes)]
    if len(polyhedra):
        add_polyhedra(raw, [_faces(grid, cell) for cell in polyhedra], polyhedra)
    return raw


def _unstructured(dataset: Any) -> Any:
    if dataset.IsA("vtkPolyData"):
        for cells in (dataset.GetVerts(), dataset.GetLines(), dataset.GetPolys(), dataset.GetStrips()):
            _connectivity(cells, dataset.GetNumberOfPoints())
    converter = vtkAppendFilter()
    converter.SetOutputPointsPrecision(1)  # double
    converter.AddInputData(dataset)
    with _complaints_as_errors():
        converter.Update()
    return converter.GetOutput()


def _connectivity(cells: Any, points: int) -> tuple[Indices, Indices]:
    """Checked, because VTK follows these numbers blindly."""
    offsets, nodes = (
        vtk_to_numpy(array) for array in (cells.GetOffsetsArray(), cells.GetConnectivityArray())
    )
    if len(offsets) and (offsets[0] < 0 or offsets[-1] > len(nodes) or (np.diff(offsets) < 0).any()):
        raise damaged("the cells' offsets do not fit their connectivity")
    if len(nodes) and not 0 <= nodes.min() <= nodes.max() < points:
        wrong = nodes.min() if nodes.min() < 0 else nodes.max()
        raise damaged(f"a cell refers to node {wrong}, but the nodes run from 0 to {points - 1}")
    return offsets.astype(np.int64, copy=False), nodes


def _add_cells(raw: RawMesh, grid: Any, cells: Indices) -> Indices:
    """Returns the polyhedra, which are still to be added."""
    offsets, connectivity = _connectivity(grid.GetCells(), len(raw.points))
    types, polyhedra = _cell_types(grid), [cells[:0]]
    if len(types) != len(offsets) - 1:
        raise damaged("the cells and their types differ in number")
    for key, members in grouped((np.diff(offsets) * 256 + types)[cells], cells).items():
        size, code = divmod(key, 256)
        if code in _POLYHEDRA:
            polyhedra.append(members)
        elif code in _SHAPES:
            nodes = np.empty((len(members), size), np.int64)
            for column in range(size):
                nodes[:, column] = connectivity[offsets[members] + column]
            raw.blocks.append(_block(raw, code, nodes, members))
        elif code != _EMPTY:
            raise InputError(
                f"VTK cell type {code} is not supported. Apply ParaView's Tetrahedralize filter."
            )
    return np.concatenate(polyhedra)


def _cell_types(grid: Any) -> Indices:
    try:
        return vtk_to_numpy(grid.GetCellTypes())
    except TypeError:  # before VTK 9.6
        return vtk_to_numpy(grid.GetCellTypesArray())


def _block(raw: RawMesh, code: int, nodes: Indices, origin: Indices) -> Block:
    shape = _SHAPES[code]
    corners = SHAPES[shape][1]
    if nodes.shape[1] < corners:
        raise damaged(f"a {shape} has only {nodes.shape[1]} nodes")
    if code in (_POLYLINE, _STRIP):
        parts = np.lib.stride_tricks.sliding_window_view(nodes, corners, axis=1).copy()
        if code == _STRIP:
            parts[:, 1::2] = parts[:, 1::2, ::-1].copy()
        return Block(shape, parts.reshape(-1, corners), np.repeat(origin, parts.shape[1]))
    if code in (_PIXEL, _VOXEL):
        nodes = nodes[:, [0, 1, 3, 2, 4, 5, 7, 6][:corners]]
    if code in _BEZIER:
        raw.warnings.append("Used only the corners of the Bezier cells, so curved sides became straight.")
        nodes = nodes[:, :corners]
    return Block(shape, nodes, origin)


def _faces(grid: Any, number: int) -> list[Indices]:
    def listed(ids: vtkIdList) -> list[int]:
        return [ids.GetId(at) for at in range(ids.GetNumberOfIds())]

    if grid.GetCellType(number) != _POLYHEDRA[-1]:
        cell = grid.GetCell(number)
        return [np.array(listed(cell.GetFace(face).GetPointIds())) for face in range(cell.GetNumberOfFaces())]
    grid.GetFaceStream(number, stream := vtkIdList())
    values, faces, at = listed(stream), [], 1
    for _ in range(values[0]):
        faces.append(np.array(values[at + 1 : (at := at + 1 + values[at])]))
    return faces


def _arrays(data: Any) -> dict[str, Any]:
    arrays = {}
    for array in map(data.GetAbstractArray, range(data.GetNumberOfArrays())):
        name = array.GetName() or "data"
        name = decoded(name) if isinstance(name, bytes) else name
        if array.IsA("vtkStringArray") or array.IsA("vtkBitArray"):
            arrays[name] = np.array([array.GetValue(at) for at in range(array.GetNumberOfValues())])
        elif array.IsA("vtkDataArray"):
            arrays[name] = vtk_to_numpy(array)
    return arrays
