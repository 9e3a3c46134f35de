"""STATT, the spatio-temporal network of Ghosh et al. (2021).

The modules of this package are the only ones that import PyTorch; this one does not.
"""

from importlib import import_module

from cubes.errors import InputError


def require_torch(otherwise: str = "") -> None:
    """Stop, with the command that installs them, unless PyTorch and safetensors can be imported."""
    for name in ("torch", "safetensors"):
        try:
            import_module(name)
        except ImportError as error:
            raise InputError(
                f"This needs PyTorch and safetensors ({error}). Install them with "
                f"`pip install 'cropcubes[torch]'`{otherwise}."
            ) from None
