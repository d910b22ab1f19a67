"""Type names that every layer shares."""

import os
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import optax

Array: TypeAlias = jax.Array
Tree: TypeAlias = Any
Scalar: TypeAlias = float | jax.Array
Schedule: TypeAlias = Callable[[Any], Any]
Gain: TypeAlias = Scalar | Schedule
Loss: TypeAlias = Callable[..., Any]
PathLike: TypeAlias = str | os.PathLike[str]
Method: TypeAlias = optax.GradientTransformationExtraArgs
