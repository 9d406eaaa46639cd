import pytest

from gpucluster import get_backend
from gpucluster_backends.arrays import fetch, is_on_device


@pytest.fixture(params=["host", "resident"])
def call(request, backend):
    """Call a function on each backend, with its first argument on the host or on that backend.

    The results must live where the argument did. They are returned on the host.
    """

    def invoke(function, first, *others, **settings):
        given = get_backend(backend).to_device(first) if request.param == "resident" else first
        found = function(given, *others, **settings, backend=backend)
        parts = found if isinstance(found, tuple) else (found,)
        assert all(is_on_device(part) == is_on_device(given) for part in parts)
        assert all(type(part).__module__.startswith(("numpy", "scipy", "cupy", "tests")) for part in parts)
        return type(found)(*map(fetch, found)) if isinstance(found, tuple) else fetch(found)

    return invoke
