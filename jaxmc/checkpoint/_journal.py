"""The directory of a run: what was asked for, how far it has come, and its draws so far."""

import contextlib
import itertools
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import Mesh

from jaxmc._core.checks import check_count, check_option
from jaxmc._core.results.status import is_invalid, report
from jaxmc._core.runtime.compile import driver
from jaxmc._core.runtime.devices import to_host
from jaxmc._core.runtime.progress import new_bar
from jaxmc._core.trees import PyTree
from jaxmc.checkpoint import _files as files
from jaxmc.checkpoint import _folders as folders
from jaxmc.checkpoint._codec import Arrays, decode, encode, encode_checked
from jaxmc.checkpoint._errors import CheckpointError, in_use
from jaxmc.checkpoint._identity import Identity, check_settings, describe_setting
from jaxmc.checkpoint._migration import upgrade
from jaxmc.checkpoint._writer import on_first_process, remove_if_empty, reserved
from jaxmc.mcmc._chains import Chains
from jaxmc.mcmc._kernel import Kernel
from jaxmc.mcmc._loop.driver import Driver
from jaxmc.mcmc._loop.prepare import prepare
from jaxmc.mcmc._state import ChainState, Fresh, Plan
from jaxmc.mcmc._target import Model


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
        reparameterize: bool,
    ) -> None:
        check_option("reparameterize", reparameterize, (False, True))
        self.plan = Plan(fresh, 0, reparameterize, mesh)
        files.orbax()
        self.path, self.every = files.as_path(directory), check_count("every", every)
        self.fresh, self.kernel, self.functions, self.mesh = fresh, kernel, functions, mesh
        self.stretch = min(max(self.every // fresh.thin, 1), num_draws)  # in draws
        self.end = fresh.max_warmup + num_draws * fresh.thin
        self.parts: list[int] = []
        self.last_save: Path | None = None
        self.bar: Any = None
        self.identity = Identity(functions, kernel)
        self.arguments = {
            "key": jax.random.key_data(fresh.key),
            "init": fresh.init,
            "constraints": fresh.constraints,
            "num_chains": fresh.num_chains,
            "num_warmup": fresh.num_warmup,
            "thin": fresh.thin,
            "kernel": kernel,
            "the choice of f or store": sorted(functions),
            "store_info": store_info,
            "the precision": jnp.result_type(float).name,
        }
        self.settings = {name: describe_setting(x) for name, x in self.arguments.items()}

    @property
    def state(self) -> ChainState:
        return getattr(self.value, "state", self.value)

    @property
    def step(self) -> int:
        return int(self.state.step)

    @contextlib.contextmanager
    def opened(self, like: Callable[[], PyTree], progress: bool) -> Iterator[None]:
        """Hold the directory, and take up its run or start one. `like()` has the result's types."""
        with reserved(self.path):
            self._take_up(like)
            on_first_process(lambda: None)  # none may write until all have read
            bar = new_bar("steps", self.end, self.step) if progress else contextlib.nullcontext()
            with bar as self.bar:
                yield

    def _take_up(self, like: Callable[[], PyTree]) -> None:
        files.check_kind(self.path, files.RUN)
        self.last_save = folders.latest(self.path)
        if self.last_save is None:
            self.value = to_host(_start(self.plan, self.functions["log_density"], self.kernel))
            return
        example = like()
        content, arrays = upgrade(files.read(self.path), example, self.arguments)
        fingerprint = decode(content["fingerprint"], arrays)
        check_settings(self.path, content["settings"], self.settings, fingerprint)
        self.value, self.parts = decode(content["tree"], arrays, example), content["parts"]
        self.identity.check(self.path, fingerprint, self.state)
        if self.step > self.end:
            taken = (self.step - self.fresh.max_warmup) // self.fresh.thin
            raise ValueError(f"the run at {self.path} has {taken} draws; ask for at least as many")

    def warm_up(self, advance: Callable[[ChainState, int], Chains]) -> None:
        """Finish a warm-up that is longer than a stretch, or was begun in stretches."""
        length = self.fresh.max_warmup
        while self.step < length and (length > self.every or self.step > 0):
            self.record(to_host(advance(self.state, min(self.every, length - self.step))))

    def stretches(self) -> Iterator[tuple[int, int]]:
        """Yield the draws and the steps of each stretch that is left."""
        while self.step < self.end:
            begin, thin = max(self.step, self.fresh.max_warmup), self.fresh.thin
            count = min(self.stretch, (self.end - begin) // thin)
            yield count, begin - self.step + count * thin

    def record(self, result: Any, part: PyTree = None) -> None:
        """Store the result of a stretch. An invalid one raises, and the last checkpoint stays."""
        if is_invalid(result.status):
            report(result)
        self.value = result.state if isinstance(result, Chains) else result
        arrays: Arrays = []
        part_arrays: Arrays = []
        content = {
            "tree": encode_checked(self.value, arrays),
            "fingerprint": encode(self.identity.fingerprint(self.state), arrays),
            "settings": self.settings,
        }
        draws = None
        if part is not None:
            draws = {"draws": encode_checked(part, part_arrays)}, part_arrays
        on_first_process(lambda: self._write(content, arrays, draws))
        if self.bar is not None:
            self.bar.update(self.step - self.bar.n)

    def _write(self, content: dict[str, Any], arrays: Arrays, draws: Any) -> None:
        if folders.latest(self.path) not in (self.last_save, None):  # a writer that no lock reached
            raise in_use(self.path)
        if draws is not None:
            numbers = itertools.count(self.parts[-1] + 1 if self.parts else 0)
            self.parts.append(next(n for n in numbers if _is_free(self._part(n))))
        try:
            if draws is not None:
                files.write(self._part(self.parts[-1]), *draws)
            files.write(self.path, content | {"parts": self.parts}, arrays)
        except CheckpointError:
            if draws is not None:  # no state counts these draws
                _discard(self._part(self.parts[-1]))
            raise
        self.last_save = folders.latest(self.path)

    def read_parts(self, like: PyTree) -> list[PyTree]:
        def read(part: Path) -> PyTree:
            try:
                content, arrays = upgrade(files.read(part), like)
            except FileNotFoundError as error:
                raise CheckpointError(f"the run at {self.path} has lost {part.name}") from error
            return decode(content["draws"], arrays, like)

        return [read(self._part(number)) for number in self.parts]

    def _part(self, number: int) -> Path:
        return self.path / f"draws-{number}"


def _is_free(part: Path) -> bool:
    """Tell whether there is nothing by this name, or only draws that a crash left uncounted."""
    if not os.path.lexists(part):
        return True
    try:
        files.check_kind(part, files.DRAWS)
        ours = set(filter(folders.is_ours, folders.candidates(part)))
        return not part.is_symlink() and ours == set(part.iterdir())
    except (CheckpointError, OSError):
        return False


def _discard(part: Path) -> None:
    for save in filter(folders.is_ours, folders.candidates(part)):
        folders.remove(save)
    remove_if_empty(part)


@driver
def _start(plan: Plan, log_density: Any, kernel: Kernel) -> ChainState:
    state = prepare(plan, log_density, kernel)
    return Driver(Model(log_density, state.transform, kernel), state, plan).reset_counts(state)
