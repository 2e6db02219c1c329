"""Whether VTK can draw here. It is tried in a child process, because a failed attempt can kill one."""

import os
import subprocess
import sys

from fem_epi.errors import InputError

_CHOICE = "VTK_DEFAULT_OPENGL_WINDOW"
_WITHOUT_DISPLAY = ("vtkOSOpenGLRenderWindow", "vtkEGLRenderWindow")
_SECONDS = 120
# It prints the kind of window only if a white square really came out.
_TRIAL = """
import sys
if sys.platform != "win32":
    import resource
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
import vtkmodules.vtkRenderingOpenGL2, vtkmodules.vtkRenderingUI
from vtkmodules import vtkCommonCore, vtkFiltersSources, vtkRenderingCore as core
shape, mapper, actor = vtkFiltersSources.vtkPlaneSource(), core.vtkPolyDataMapper(), core.vtkActor()
mapper.SetInputConnection(shape.GetOutputPort())
actor.SetMapper(mapper)
renderer, window, pixel = core.vtkRenderer(), core.vtkRenderWindow(), vtkCommonCore.vtkUnsignedCharArray()
renderer.AddActor(actor)
window.AddRenderer(renderer)
window.SetOffScreenRendering(True)
window.SetSize(32, 32)
window.Render()
window.GetPixelData(16, 16, 16, 16, 1, pixel, 0)
if pixel.GetValue(0) > 100:
    print(window.GetClassName())
"""
_INSTALL = (
    "On Debian or Ubuntu, run `sudo apt install libosmesa6 libgl1 libgl1-mesa-dri`; on Fedora, "
    "`sudo dnf install mesa-libOSMesa mesa-dri-drivers`. `fem-epi report` needs no OpenGL."
)
_NO_DISPLAY = "Add --save FILE.png or --save FILE.gif, which need none, or connect with `ssh -X`."


def require_rendering(window: bool) -> None:
    """Call it before VTK's first window: it makes this process use the kind that worked."""
    linux = sys.platform not in ("win32", "darwin")
    if window and linux and not os.environ.get("DISPLAY"):
        raise InputError(f"there is no display to open a window on. {_NO_DISPLAY}")
    chosen = os.environ.get(_CHOICE)
    others = _WITHOUT_DISPLAY if linux and not (window or chosen) else ()
    for kind in (chosen, *others):
        found = _working_window(kind)
        if window and found in _WITHOUT_DISPLAY:
            raise InputError(f"the display cannot be reached, or has no OpenGL. {_NO_DISPLAY}")
        if found:
            if linux:
                os.environ[_CHOICE] = found
            return
    unset = f" Or unset {_CHOICE}, which asks for {chosen}." if chosen else ""
    raise InputError(f"nothing can be drawn here: VTK finds no working OpenGL. {_INSTALL}{unset}")


def _working_window(kind: str | None) -> str:
    environment = os.environ | ({_CHOICE: kind} if kind else {})
    try:
        # With -P, a Python file that lies in the current folder is never imported.
        command = [sys.executable, "-P", "-c", _TRIAL]
        child = subprocess.run(command, env=environment, capture_output=True, timeout=_SECONDS, check=False)
    except subprocess.TimeoutExpired:
        return ""
    words = child.stdout.decode(errors="replace").split()
    return words[-1] if child.returncode == 0 and words and words[-1].startswith("vtk") else ""
