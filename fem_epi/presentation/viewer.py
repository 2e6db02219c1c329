"""One quantity of a run in PyVista: a curve, a map, a surface, or three slices through a solid."""

from functools import partial
from typing import Any

import numpy as np
import pyvista
from vtkmodules.vtkRenderingCore import vtkTextRenderer

from fem_epi.arrays import Floats, Indices
from fem_epi.domain.mesh import outer_facets
from fem_epi.output.apart import apart
from fem_epi.presentation.figures.frames import scale_for, ticks
from fem_epi.presentation.figures.labels import Labels, title_of
from fem_epi.presentation.figures.panels import borders, facing, is_interval, middle, sharp_edges
from fem_epi.presentation.figures.shown import Shown
from fem_epi.presentation.figures.space_time import along
from fem_epi.presentation.fonts import OWN_FONT, font_with
from fem_epi.presentation.style import COLOURS

_SHOWN = "density"
_SCALE_FRAMES = 301
_KINDS = (pyvista.CellType.LINE, pyvista.CellType.TRIANGLE, pyvista.CellType.TETRA)


class Scene:
    """`log` forces or forbids a log scale. `step` is the output on show."""

    def __init__(
        self, shown: Shown, labels: Labels, log: bool | None, size: tuple[int, int], window: bool
    ) -> None:
        result = shown.result
        assert result.mesh is not None
        self.result, self.mesh, self.shown, self.labels, self.step = result, result.mesh, shown, labels, 0
        self.scale = scale_for(shown.sample(_SCALE_FRAMES).values[shown.name], log)
        self._zoom = size[1] / 750
        self.plotter: Any = pyvista.Plotter(off_screen=not window, window_size=list(size), title="fem-epi")
        self.plotter.set_background("white")
        renderer = vtkTextRenderer.GetInstance()
        renderer.SetDefaultBackend(renderer.FreeType)  # a title with $ or | in it is no formula
        self._apart = apart(self.mesh)
        self._grid: Any = pyvista.UnstructuredGrid(
            {_KINDS[self.mesh.dimension - 1]: self._apart.cells}, self._apart.points
        )
        self._slices: dict[int, Any] = {}
        self._actors: dict[int, Any] = {}
        self._levels = {axis: middle(self.mesh, axis) for axis in range(3) if self.mesh.dimension == 3}
        self._curve: Any = None
        self._read()
        if is_interval(self.mesh):
            self._add_chart()
        else:
            self._add_shapes()
        title = "".join(letter if letter.isprintable() else " " for letter in title_of(result))
        self._add_text(title if len(title) <= 70 else f"{title[:69]}…", 0.945, 22)
        self._clock = self._add_text("", 0.905, 18)

    def show_step(self, step: int) -> None:
        self.step = step
        self._clock.SetInput(self.labels.moment(self.result.times[step]))
        self._read()
        if self._curve is not None:
            self._curve.update(*self._profile())
        for axis, level in self._levels.items():
            self.move_slice(axis, level)

    def move_slice(self, axis: int, level: float) -> None:
        self._levels[axis] = level
        cut = self._cut(axis)
        if cut.n_points:
            self._slices[axis].copy_from(cut)
        self._actors[axis].visibility = bool(cut.n_points)

    def open_window(self) -> None:
        """Returns when the window is closed."""
        last = len(self.result.times) - 1
        if last:
            time = self._add_slider(lambda at: self.show_step(round(at)), (0, last), self.step, "time", 0.07)
            for key, move in (("Left", -1), ("Right", 1)):
                self.plotter.add_key_event(key, partial(self._nudge, time, move))
        for axis, level in self._levels.items():
            span = self.mesh.points[:, axis].min(), self.mesh.points[:, axis].max()
            self._add_slider(
                partial(self.move_slice, axis), span, level, "xyz"[axis], 0.82 - 0.125 * axis, True
            )
        self.plotter.show()

    def picture(self) -> Any:
        """Rows of RGB pixels."""
        self.plotter.render()
        return self.plotter.screenshot(return_img=True)

    def _read(self) -> None:
        self._values = np.maximum(self.shown.at(self.step), self.scale.low)
        self._grid[_SHOWN] = self._values[self._apart.sites]

    def _profile(self) -> tuple[Floats, Floats]:
        sites, places, _ = along(self.mesh, 5000)
        return places, self.scale.fractions(self._values[sites])

    def _cut(self, axis: int) -> Any:
        normal = np.eye(3)[axis]
        return self._grid.slice(normal, origin=self._levels[axis] * normal)

    def _add_chart(self) -> None:
        chart: Any = pyvista.Chart2D(size=(0.94, 0.76), loc=(0.02, 0.13))
        places, heights = self._profile()
        self._curve = chart.line(places, heights, color=COLOURS[0], width=3 * self._zoom)
        chart.x_range, chart.y_range = (places[0], places[-1]), (-0.02, 1.02)
        chart.x_label = self.labels.length(along(self.mesh, 2)[2])
        chart.y_label = self.shown.label(self.labels)
        chart.y_axis.tick_locations, chart.y_axis.tick_labels = map(
            list, zip(*ticks(self.scale), strict=True)
        )
        for axis in (chart.x_axis, chart.y_axis):
            self._set_font(axis.GetTitleProperties(), 17)
            self._set_font(axis.GetLabelProperties(), 15)
        chart.border_style = None
        self.plotter.add_chart(chart)

    def _add_shapes(self) -> None:
        plotter, mesh = self.plotter, self.mesh
        frame = None if mesh.dimension == 3 else facing(mesh)[0]
        look = {"scalars": _SHOWN, "cmap": self._colours(), "show_scalar_bar": False, "ambient": 0.6}
        look |= {"lighting": frame is None and mesh.dimension > 1, "line_width": 5, "diffuse": 0.4}
        if mesh.dimension == 3:
            self._slices = {axis: self._cut(axis) for axis in self._levels}
            self._actors = {axis: plotter.add_mesh(cut, **look) for axis, cut in self._slices.items()}
            actor = self._actors[0]
            faces = outer_facets(mesh.cells)
            outside = pyvista.PolyData(mesh.points, faces=np.insert(faces, 0, 3, axis=1))
            plotter.add_mesh(outside, color="#8899aa", opacity=0.1)
            self._add_lines(mesh.points, sharp_edges(mesh.points, faces), "#556070")
        else:
            actor = plotter.add_mesh(self._grid, **look)
        if mesh.dimension == 2:
            lift = 0 if frame is None else 1e-3 * np.ptp(mesh.points, axis=0).max() * frame[2]
            self._add_lines(mesh.points + lift, borders(mesh), "white" if self.scale.low >= 0 else "#444444")
        self._add_colour_bar(actor.mapper)
        if frame is None:
            plotter.view_vector((0.45, -0.78, 0.42))
            plotter.camera.zoom(1.12)
            plotter.add_axes(color="black")
        else:
            plotter.view_vector(frame[2], viewup=frame[1])
            plotter.enable_parallel_projection()
            plotter.enable_2d_style()
            width, height = np.ptp(mesh.points @ frame[:2].T, axis=0)
            plotter.camera.parallel_scale = max(0.64 * height, 0.56 * width)

    def _add_lines(self, points: Floats, edges: Indices, colour: str) -> None:
        if len(edges):
            lines = pyvista.PolyData(points, lines=np.insert(edges, 0, 2, axis=1))
            self.plotter.add_mesh(lines, color=colour, line_width=self._zoom, lighting=False)

    def _colours(self) -> Any:
        table: Any = pyvista.LookupTable(
            cmap=self.scale.colours, scalar_range=(self.scale.low, self.scale.high)
        )
        table.log_scale, table.nan_color = self.scale.log, "#c8c8c8"
        return table

    def _add_colour_bar(self, mapper: Any) -> None:
        """VTK would put its ticks at unround values, so the bar is bare and the ticks are texts."""
        bottom, height = 0.18, 0.62
        place = {"position_x": 0.95, "position_y": bottom, "width": 0.02, "height": height, "vertical": True}
        bar = self.plotter.add_scalar_bar("", mapper=mapper, n_labels=0, n_colors=256, **place)
        bar.SetLookupTable(pyvista.LookupTable(cmap=self.scale.colours))
        bar.SetBarRatio(1)
        bar.SetTextPad(0)
        for share, words in ticks(self.scale):
            tick = self._add_text(f"{words} –", bottom + share * height, 15, across=0.949).GetTextProperty()
            tick.SetJustificationToRight()
            tick.SetVerticalJustificationToCentered()
        label = self._add_text(self.shown.label(self.labels), 0.83, 17, across=0.97)
        label.GetTextProperty().SetJustificationToRight()

    def _add_text(self, words: str, up: float, size: int, across: float = 0.025) -> Any:
        actor = self.plotter.add_text(words, position=(across, up), viewport=True)
        self._set_font(actor.GetTextProperty(), size, words)
        return actor

    def _set_font(self, text: Any, size: int, words: str = "") -> None:
        text.SetFontFamily(4)  # from a file
        text.SetFontFile(font_with(words) or OWN_FONT)
        text.SetFontSize(round(size * self._zoom))
        text.SetColor(0.1, 0.14, 0.19)
        for switch in (text.SetBold, text.SetItalic, text.SetShadow):
            switch(False)

    def _add_slider(
        self, move: Any, span: tuple[float, float], value: float, title: str, up: float, short: bool = False
    ) -> Any:
        ends = (
            {"pointa": (0.03, up), "pointb": (0.17, up)}
            if short
            else {"pointa": (0.2, up), "pointb": (0.8, up)}
        )
        look = {"style": "modern", "color": "black", "interaction_event": "always", "title_height": 0.022}
        slider = self.plotter.add_slider_widget(
            move, span, value=value, title=title, slider_width=0.025, **look
        ).GetRepresentation()
        slider.GetPoint1Coordinate().SetValue(*ends["pointa"])
        slider.GetPoint2Coordinate().SetValue(*ends["pointb"])
        slider.SetTubeWidth(0.008)
        slider.SetLabelHeight(0.02)
        slider.SetShowSliderLabel(short)
        return slider

    def _nudge(self, slider: Any, move: int) -> None:
        self.show_step(int(np.clip(self.step + move, 0, len(self.result.times) - 1)))
        slider.SetValue(self.step)
        self.plotter.render()
