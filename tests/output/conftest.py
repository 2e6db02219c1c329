import shutil

import pytest


@pytest.fixture(scope="session")
def virtual_display(need):
    """A prefix for a command. Without -noreset the server restarts between clients, and refuses one."""
    program = need(shutil.which("xvfb-run"), "a virtual display (Debian: xvfb, xauth, libgl1-mesa-dri)")
    return [program, "-a", "-s", "-screen 0 1280x1024x24 -noreset"]
