from tests.cluster.conftest import reference

__all__ = ["reference"]
