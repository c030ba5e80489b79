"""A group of levels, traced: from a block of noise to a block of outputs."""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend import core
from jax.flatten_util import ravel_pytree

from jaxmlmc._common.designs import thaw
from jaxmlmc.model._external import NO_GRADIENT_REMEDY
from jaxmlmc.model._inputs import Level
from jaxmlmc.model._model import BaseModel, CoupledModel
from jaxmlmc.model._outputs import Layout, Name, by_name
from jaxmlmc.sampling import _blocks, _mistakes, _random
from jaxmlmc.sampling._settings import Settings

Group = tuple[Level, ...]


def drawn_sizes(model: BaseModel, group: Group) -> tuple[int, int]:
    """How many normals and how many raw words to draw for a sample."""
    normals, uniforms = model._noise_sizes(group)
    if model.full_precision:
        return 0, 2 * (normals + uniforms)  # two words for each number
    return normals, uniforms


def noise_key(words: Any, group: Group, normal: bool, start: int = 0) -> Any:
    """The key of a group's normals or words. A counter holds 2³² samples; then the key moves on."""
    return _random.subkey(words, (group, normal, start >> 32))


def draw_noise(model: BaseModel, group: Group, keys: Any, samples: Array) -> tuple[Array, Array]:
    """The normals and words of these samples, each of shape (size, samples). It can be traced."""
    normals, words = (
        _random.draw(key, samples, jnp.arange(size, dtype=jnp.uint32)[:, None], normal)
        for key, size, normal in zip(keys, drawn_sizes(model, group), (True, False), strict=True)
    )
    return normals, words


def realise(model: BaseModel, group: Group, normals: Array, uniforms: Array) -> list[Any]:
    """Each member's inputs. `uniforms` holds raw words, or floats that are ready for use."""
    if uniforms.dtype == jnp.uint32 and model.full_precision:
        from jax.scipy.special import ndtri

        units = _random.uniform_from_bits(uniforms[0::2], uniforms[1::2])
        count = model._noise_sizes(group)[0]
        normals, uniforms = ndtri(units[:count]), units[count:]
    elif uniforms.dtype == jnp.uint32 and not isinstance(model, CoupledModel):
        uniforms = _random.uniform_from_bits(uniforms)
    return model._realise(group, normals.astype(float), uniforms)


class Program:
    """The user's functions, traced once for a group of levels and a kind of design.

    Attributes:
        layout: Where each output lies.
        block: How many samples to evaluate together.
        random_outputs: The outputs that depend on the inputs.
    """

    def __init__(
        self,
        model: BaseModel,
        group: Group,
        design: Any,
        settings: Settings,
        differentiate: tuple[Name, ...] = (),
    ) -> None:
        self.model, self.group = model, group
        self.sizes = drawn_sizes(model, group)
        self._settings = settings
        self._traced_inputs, inputs = jax.make_jaxpr(
            lambda *noise: jax.tree.map(lambda x: x[..., 0], realise(model, group, *noise)),
            return_shape=True,
        )(
            jax.ShapeDtypeStruct((self.sizes[0], 1), jnp.float32),
            jax.ShapeDtypeStruct((self.sizes[1], 1), jnp.uint32),
        )
        traced, layout = self._trace(inputs, design)
        random = _blocks.depends_on(traced.jaxpr, len(jax.tree.leaves(inputs)))
        names = [name for name, _ in layout.shapes] * len(group)
        self.random_outputs = frozenset(itertools.compress(names, random))
        if differentiate:
            traced, layout = self._with_gradients(traced, layout, inputs, design, differentiate)
        self.layout = layout
        self._traced = traced
        wanted = model.block_size or _blocks.block_size(traced.jaxpr, sum(self.sizes))
        self.block = _blocks.power_below(wanted)

    def digest(self) -> tuple[Any, ...]:
        """All that the samples depend on. Take it at once, since a trace may share an array."""
        programs = _blocks.digest(self._traced_inputs), _blocks.digest(self._traced)
        return programs, self.layout, self.block, self.model._noise_sizes(self.group)

    def __call__(self, normals: Array, uniforms: Array, design: Any) -> list[Array]:
        """Each member's outputs, each of shape (rows, samples), from noise (size, samples)."""
        count = normals.shape[-1]
        inputs = realise(self.model, self.group, normals, uniforms)

        def one(values: Any) -> list[Array]:
            return core.jaxpr_as_fun(self._traced)(*jax.tree.leaves((values, design)))

        if count == 1:
            parts = one(jax.tree.map(lambda x: x[..., 0], inputs))
        else:
            parts = jax.vmap(one, in_axes=-1, out_axes=-1, axis_size=count)(inputs)
        return [part.reshape(-1, count) for part in parts]

    def _trace(self, inputs: Any, design: Any) -> tuple[Any, Layout]:
        """The program from one sample's inputs and the design to all members' outputs."""
        function = getattr(self.model, "simulate", None) or getattr(self.model, "sample_pair", None)
        layouts = []  # Only tracing shows the outputs.

        def evaluate(inputs: Any, design: Any) -> list[Array]:
            explained = _mistakes.explained(function, self.group[0], list(inputs[0]), design)
            with explained, self._settings.applied_to_model():
                outputs = self.model._evaluate(self.group, inputs, thaw(design))
            layout = Layout.of(outputs[0])
            for level, output in zip(self.group[1:], outputs[1:], strict=True):
                layout.require_same(Layout.of(output), self.group[0], level)
            layouts.append(layout)
            return [jnp.asarray(x, float) for output in outputs for x in by_name(output).values()]

        def trace() -> Any:
            # JAX would answer a function that it has seen from its cache.
            return jax.make_jaxpr(functools.partial(evaluate))(inputs, design)

        traced = _mistakes.trace_without_own_noise(trace, function)
        return traced, layouts[0]

    def _with_gradients(
        self, traced: Any, plain: Layout, inputs: Any, design: Any, names: tuple[Name, ...]
    ) -> tuple[Any, Layout]:
        """The program that also returns the named outputs' gradients by the design."""
        size = sum(leaf.size for leaf in jax.tree.leaves(design))
        chosen = tuple(sorted({plain.resolve(name) for name in names}, key=str))
        layout = dataclasses.replace(plain, differentiated=chosen, design_size=size)
        order = [name for name, _ in plain.shapes]

        def evaluate(jacobian: Callable[..., Any], inputs: Any, design: Any) -> list[Array]:
            flat, unravel = ravel_pytree(design)

            def member(k: int, flat: Array) -> tuple[list[Array], list[Array]]:
                every = core.jaxpr_as_fun(traced)(*jax.tree.leaves((inputs, unravel(flat))))
                own = every[k * len(order) : (k + 1) * len(order)]
                return [own[order.index(name)] for name in chosen], own

            parts = []
            for k in range(len(self.group)):
                gradients, values = jacobian(functools.partial(member, k), has_aux=True)(flat)
                parts += [*values, *(gradient.astype(float) for gradient in gradients)]
            return parts

        # While loops have forward derivatives only, and adjoint solvers reverse ones only.
        few_outputs = (layout.width - plain.width) // size <= size
        failures = []
        for mode in (jax.jacrev, jax.jacfwd) if few_outputs else (jax.jacfwd, jax.jacrev):
            try:
                differentiated = jax.make_jaxpr(functools.partial(evaluate, mode))(inputs, design)
            except (TypeError, ValueError, NotImplementedError) as error:
                failures.append(error)
                continue
            # The forward derivative of a custom_vjp traces to this, and fails only when compiled.
            if mode is jax.jacrev or "custom_lin" not in _blocks.primitives_in(
                differentiated.jaxpr
            ):
                return differentiated, layout
        raise TypeError(
            f"JAX cannot differentiate this model. {NO_GRADIENT_REMEDY} JAX says: "
            + str(failures[0]).splitlines()[0]
        ) from failures[0]
