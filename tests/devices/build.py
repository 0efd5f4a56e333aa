"""Compiling extension.cpp, once for each version of its source and of torch."""

import hashlib
import os
import shutil
import subprocess
from pathlib import Path

import torch

SOURCE = Path(__file__).with_name("extension.cpp")


class NoCompilerError(RuntimeError):
    pass


def compiled_extension():
    """The path of the shared library, which is kept in the user's cache."""
    home = Path(torch.__file__).parent
    digest = hashlib.sha256(SOURCE.read_bytes() + f"{torch.__version__} {home}".encode())
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "torch_randnla"
    library = cache / f"simulated_device_{digest.hexdigest()[:16]}.so"
    if library.exists():
        return library
    compiler = shutil.which(os.environ.get("CXX", "c++"))
    if compiler is None:
        raise NoCompilerError("The simulated device needs a C++ compiler: install one, or set CXX.")
    cache.mkdir(parents=True, exist_ok=True)
    # Another process may be compiling too, and must never load half a file.
    draft = library.with_suffix(f".{os.getpid()}.tmp")
    options = ["-std=c++20", "-O0", "-w", "-shared", "-fPIC", f"-I{home / 'include'}"]
    options.append(f"-D_GLIBCXX_USE_CXX11_ABI={int(torch.compiled_with_cxx11_abi())}")
    if torch.__version__ < "2.7":
        options.append("-DREGISTERED_GENERATOR")  # Later versions ask the device's hooks for one.
    linking = [f"-L{home / 'lib'}", f"-Wl,-rpath,{home / 'lib'}", "-lc10", "-ltorch_cpu"]
    subprocess.run([compiler, *options, SOURCE, "-o", draft, *linking], check=True)
    return draft.replace(library)
