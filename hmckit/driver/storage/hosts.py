"""Keep the hosts of a mesh in step, so that none waits for one that has failed."""

import contextlib
import json
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

_MESSAGE_BYTES = 4096  # every message is padded to this, since a collective needs equal shapes
_LONGEST_ERROR = _MESSAGE_BYTES // 8  # characters; JSON may spell one with six bytes


class Hosts:
    """The processes that share one run. Without a mesh that spans several, each is on its own.

    Attributes:
        are_several: Whether the mesh spans more than one process.
        is_first: Whether this process is the one that writes for them all.
    """

    def __init__(self, mesh: Mesh | None):
        devices = [] if mesh is None else list(mesh.devices.flat)
        self.are_several = len({device.process_index for device in devices}) > 1
        self.is_first = not self.are_several or devices[0].process_index == jax.process_index()
        if self.are_several:
            line = Mesh(np.array(devices), ("devices",))
            self._row_per_device = NamedSharding(line, PartitionSpec("devices"))
            on_every_device = NamedSharding(line, PartitionSpec())
            self._copy_to_all = jax.jit(_same, out_shardings=on_every_device)

    def gather(self, value: Any) -> list[Any]:
        """The value from each device's host, the first host's first. It must be short JSON."""
        if not self.are_several:
            return [value]
        message = json.dumps(value).encode().ljust(_MESSAGE_BYTES)
        own_row = np.frombuffer(message, np.uint8)
        shape = (self._row_per_device.num_devices, _MESSAGE_BYTES)
        rows = jax.make_array_from_callback(shape, self._row_per_device, lambda _: own_row[None])
        return [json.loads(row.tobytes()) for row in np.asarray(self._copy_to_all(rows))]

    @contextlib.contextmanager
    def together(self) -> Iterator[None]:
        """If the block raises an error on any host, raise one on all of them."""
        try:
            yield
        except Exception as error:
            text = str(error).encode("ascii", "replace").decode()[:_LONGEST_ERROR]
            text = f"On host {jax.process_index()}: {text}"
            self.gather({"is_os_error": isinstance(error, OSError), "text": text})
            raise
        for failure in self.gather(None):
            if failure is not None:
                kind = OSError if failure["is_os_error"] else ValueError
                raise kind(failure["text"])


def _same(rows: jax.Array) -> jax.Array:
    return rows
