"""The directory of a run: what was asked for, how far it has come, and its draws so far."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import Mesh

from jaxmc._core.checks import check_count
from jaxmc._core.compile import compiled
from jaxmc._core.devices import to_host
from jaxmc._core.progress import new_bar
from jaxmc._core.status import is_invalid, report
from jaxmc._core.trees import PyTree
from jaxmc.checkpoint import _files as files
from jaxmc.checkpoint._codec import decode, encode
from jaxmc.checkpoint._identity import another_model, check_fingerprint, fingerprint
from jaxmc.mcmc._chains import Chains
from jaxmc.mcmc._driver import Driver
from jaxmc.mcmc._kernel import Kernel
from jaxmc.mcmc._state import ChainState, Fresh, prepare


class Journal:
    """Each stretch starts from a copy on the host, so one that follows a restart is no different.

    `value` is the last state, or the last estimate with its state. Draws are written once, as
    numbered parts, before the state that counts them.
    """

    value: Any

    def __init__(
        self,
        directory: Any,
        fresh: Fresh,
        kernel: Kernel,
        functions: dict[str, Callable[[PyTree], PyTree]],
        mesh: Mesh | None,
        every: int,
        num_draws: int,
        store_info: bool,
    ) -> None:
        files.orbax()
        self.path, self.every = files.as_path(directory), check_count("every", every)
        self.fresh, self.kernel, self.functions, self.mesh = fresh, kernel, functions, mesh
        self.stretch = min(max(self.every // fresh.thin, 1), num_draws)  # in draws
        self.end = fresh.num_warmup + num_draws * fresh.thin
        self.num_parts = 0
        self.bar: Any = None
        settings = vars(fresh) | {
            "key": jax.random.key_data(fresh.key),
            "kernel": kernel,
            "the choice of f or store": sorted(functions),
            "store_info": store_info,
            "the precision": jnp.result_type(float).name,
        }
        in_order = jax.tree.map(lambda x: x, settings)
        self.settings = {name: files.digest(*encode(x)) for name, x in in_order.items()}

    @property
    def state(self) -> ChainState:
        return getattr(self.value, "state", self.value)

    @property
    def step(self) -> int:
        return int(self.state.step)

    def open(self, like: Callable[[], PyTree]) -> None:
        """Take up the run in the directory, or start one. `like()` has the types of its result."""
        if files.latest(self.path) is None:
            start = _start(self.fresh, self.functions["log_density"], self.kernel, self.mesh)
            self.value = to_host(start)
            return
        content, arrays = files.read(self.path)
        for name, expected in self.settings.items():
            if content.get("settings", {}).get(name) != expected:
                raise another_model(self.path, f"{name} differs")
        saved = decode(content["tree"], arrays, like())
        self.value, self.num_parts = saved["value"], content["num_parts"]
        for name, function in self.functions.items():
            check_fingerprint(self.path, name, function, self.state, saved[name])
        if self.step > self.end:
            taken = (self.step - self.fresh.num_warmup) // self.fresh.thin
            raise ValueError(f"the run at {self.path} has {taken} draws; ask for at least as many")

    @contextlib.contextmanager
    def shown(self, progress: bool) -> Iterator[None]:
        bar = new_bar("steps", self.end, self.step) if progress else contextlib.nullcontext()
        with bar as self.bar:
            yield

    def warm_up(self, advance: Callable[[ChainState, int], Chains]) -> None:
        """Finish a warm-up that is longer than a stretch, or was begun in stretches."""
        length = self.fresh.num_warmup
        while self.step < length and (length > self.every or self.step > 0):
            self.record(to_host(advance(self.state, min(self.every, length - self.step))))

    def stretches(self) -> Iterator[tuple[int, int]]:
        """The draws and the steps of each stretch that is left."""
        while self.step < self.end:
            begin, thin = max(self.step, self.fresh.num_warmup), self.fresh.thin
            count = min(self.stretch, (self.end - begin) // thin)
            yield count, begin - self.step + count * thin

    def record(self, result: Any, part: PyTree = None) -> None:
        """Store the result of a stretch. An invalid one raises, and the last checkpoint stays."""
        if is_invalid(result.status):
            report(result)
        if part is not None:
            files.write(self.path / f"draws-{self.num_parts}", *encode(part))
            self.num_parts += 1
        self.value = result.state if isinstance(result, Chains) else result
        values = {name: fingerprint(fn, self.state) for name, fn in self.functions.items()}
        tree, arrays = encode({"value": self.value} | values)
        content = {"tree": tree, "settings": self.settings, "num_parts": self.num_parts}
        files.write(self.path, content, arrays)
        if self.bar is not None:
            self.bar.update(self.step - self.bar.n)

    def read_part(self, index: int, like: PyTree) -> PyTree:
        try:
            return decode(*files.read(self.path / f"draws-{index}"), like)
        except FileNotFoundError as error:
            raise files.CheckpointError(f"the run at {self.path} has lost draws-{index}") from error


@compiled
def _start(fresh: Fresh, log_density: Any, kernel: Kernel, mesh: Mesh | None) -> ChainState:
    state, target = prepare(fresh, log_density, kernel, mesh)
    return Driver(kernel, target, state).reset_counts(state)
