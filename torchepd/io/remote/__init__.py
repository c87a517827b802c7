"""Object storage and web servers, through fsspec. Nothing opens a URL unless it is a `Remote`.

`location` has that class, which stands in for a `Path`. It opens a `download`, which goes on where
a connection dropped, and that gets its bytes from one of the `drivers`, which share `clients`.
"""

from torchepd.io.remote.location import Remote

__all__ = ["Remote"]
