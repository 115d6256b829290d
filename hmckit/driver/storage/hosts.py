"""Keep the hosts of a mesh in step, so that none waits for one that has failed."""

import contextlib
import json
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

_MESSAGE_BYTES = 4096


class Hosts:
    """The processes that share one run. Without a mesh that spans several, each is on its own."""

    def __init__(self, mesh: Mesh | None):
        devices = [] if mesh is None else list(mesh.devices.flat)
        self.are_several = len({device.process_index for device in devices}) > 1
        self.is_first = not self.are_several or devices[0].process_index == jax.process_index()
        if self.are_several:
            line = Mesh(np.array(devices), ("devices",))
            self._rows = NamedSharding(line, PartitionSpec("devices"))
            self._to_all = jax.jit(_same, out_shardings=NamedSharding(line, PartitionSpec()))

    def gather(self, value: Any) -> list[Any]:
        """Each host's value, which must be short JSON, beginning with the first host's."""
        if not self.are_several:
            return [value]
        row = np.frombuffer(json.dumps(value).encode().ljust(_MESSAGE_BYTES), np.uint8)
        shape = self._rows.num_devices, _MESSAGE_BYTES
        rows = jax.make_array_from_callback(shape, self._rows, lambda _: row[None])
        return [json.loads(row.tobytes()) for row in np.asarray(self._to_all(rows))]

    @contextlib.contextmanager
    def together(self) -> Iterator[None]:
        """An error inside, on any host, is raised on all of them."""
        try:
            yield
        except Exception as error:
            text = str(error).encode("ascii", "replace").decode()[: _MESSAGE_BYTES // 8]
            self.gather([isinstance(error, OSError), f"On host {jax.process_index()}: {text}"])
            raise
        for is_os_error, text in filter(None, self.gather(None)):
            raise (OSError if is_os_error else ValueError)(text)


def _same(rows: jax.Array) -> jax.Array:
    return rows
