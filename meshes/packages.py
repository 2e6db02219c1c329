"""Gets the data packages that the rebuild scripts read, into a scratch folder, by pip and npm."""

import shutil
import subprocess
import sys
import tarfile
from pathlib import Path


def install_python_packages(scratch: Path, *requirements: str) -> Path:
    """Gives the folder that they are in, from which they can then be imported."""
    folder = scratch / "packages"
    pip = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--only-binary=:all:"]
    subprocess.run([*pip, "--target", str(folder), *requirements], check=True)
    sys.path.append(str(folder))
    return folder


def read_npm_file(scratch: Path, package: str, member: str) -> bytes:
    npm = shutil.which("npm") or sys.exit("This script needs npm. Install Node.js.")
    packed = subprocess.run(
        [npm, "pack", "--silent", package], cwd=scratch, check=True, stdout=subprocess.PIPE
    )
    with tarfile.open(scratch / packed.stdout.decode().split()[-1]) as archive:
        stream = archive.extractfile(f"package/{member}") or sys.exit(f"{package} has no file {member}.")
        return stream.read()
