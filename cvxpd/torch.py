"""A convex problem as a layer of a PyTorch network. It needs the extra `torch`."""

from collections.abc import Mapping, Sequence
from functools import reduce
from typing import Any

import cvxpy as cp

from cvxpd.backend.derivatives.batches import Batch, Batches, settings_of
from cvxpd.backend.derivatives.protocol import differentiating
from cvxpd.linalg.arrays import Array

try:
    import torch
except ModuleNotFoundError as error:
    raise ImportError("cvxpd.torch needs PyTorch. Install it with: pip install torch") from error

__all__ = ["Layer"]


class Layer(torch.nn.Module):
    """Maps values of the `parameters` to the optimal values of the `variables`.

    Each argument is a tensor in its Parameter's shape, which all items share, or has a first axis for a batch. An item
    that is not optimal raises SolverError, or with `failed="nan"` gives NaN and adds nothing to any gradient.
    `statuses` has each item's status in the latest call. The options are those of `solve`, and may be in `solver_args`.
    """

    def __init__(
        self,
        problem: cp.Problem,
        parameters: Sequence[cp.Parameter],
        variables: Sequence[cp.Variable],
        gp: bool = False,
        failed: str = "raise",
        solver_args: Mapping[str, Any] | None = None,
        **options: Any,
    ) -> None:
        super().__init__()
        if failed not in ("raise", "nan"):
            raise ValueError(f"failed must be 'raise' or 'nan', not {failed!r}.")
        self._failed, self._options = failed, {**options, **(solver_args or {})}
        self._settings = settings_of(self._options)
        self._batches = Batches(problem, parameters, variables, gp)
        self.statuses: list[str] = []

    def forward(
        self, *values: torch.Tensor, solver_args: Mapping[str, Any] | None = None, warm_start: bool = True
    ) -> tuple[torch.Tensor, ...]:
        """`solver_args` are options for this call alone. With `warm_start`, each item starts from its last answer."""
        self.statuses, parameters = [], self._batches.parameters
        if len(values) != len(parameters):
            raise ValueError(
                f"The layer takes a tensor for each of {len(parameters)} Parameters, but got {len(values)}."
            )
        for parameter, value in zip(parameters, values):
            if not isinstance(value, torch.Tensor) or value.layout != torch.strided:
                raise TypeError(f"The value of {parameter.name()} must be a dense torch.Tensor.")
        settings = settings_of({**self._options, **solver_args}) if solver_args else self._settings
        with differentiating(stacklevel=2):
            batch = self._batches.solve(list(map(_as_array, values)), settings, warm_start, torch.get_num_threads())
        self.statuses = batch.statuses.copy()
        failures = [(item, status) for item, status in enumerate(batch.statuses) if status != cp.OPTIMAL]
        if failures and self._failed == "raise":
            more = f", and {len(failures) - 1} more are not optimal" if len(failures) > 1 else ""
            raise cp.SolverError(
                f"Item {failures[0][0]} of the batch has the status {failures[0][1]}{more}. The layer's `statuses` "
                "lists them all. To go on without such items, make the layer with failed='nan'."
            )
        return _Solutions.apply(batch, *values)


class _Solutions(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, batch: Batch, *values: torch.Tensor) -> tuple[torch.Tensor, ...]:
        context.batch, context.kinds = batch, [(value.dtype, value.device) for value in values]
        inexact = [value.dtype.to_real() for value in values if value.is_floating_point() or value.is_complex()]
        real = reduce(torch.promote_types, inexact) if inexact else torch.get_default_dtype()
        device = next((value.device for value in values if value.device.type != "cpu"), torch.device("cpu"))
        outputs = tuple(
            torch.tensor(output, dtype=real.to_complex() if output.dtype == complex else real, device=device)
            for output in batch.outputs
        )
        context.save_for_backward(*outputs)
        return outputs

    @staticmethod
    def backward(context: Any, *slopes: torch.Tensor) -> tuple[torch.Tensor | None, ...]:
        with differentiating(stacklevel=1) as doubts:
            arrays = context.batch.backward(list(map(_as_array, slopes)), context.needs_input_grad[1:], doubts)
        gradients = [
            None if array is None else torch.from_numpy(array if dtype.is_complex else array.real).to(device, dtype)
            for array, (dtype, device) in zip(arrays, context.kinds)
        ]
        if torch.is_grad_enabled():
            causes = (*context.saved_tensors, *slopes)
            gradients = [None if first is None else _FirstDerivative.apply(first, *causes) for first in gradients]
        return None, *gradients


class _FirstDerivative(torch.autograd.Function):
    """A gradient that raises if it is differentiated, where PyTorch would take it for a constant."""

    @staticmethod
    def forward(context: Any, gradient: torch.Tensor, *causes: torch.Tensor) -> torch.Tensor:
        return gradient.clone()

    @staticmethod
    def backward(context: Any, *slopes: torch.Tensor) -> None:
        raise RuntimeError(
            "cvxpd.torch.Layer has no second derivatives. Detach its gradients before using them in a loss."
        )


def _as_array(tensor: torch.Tensor) -> Array:
    """A copy in double precision, which later changes to the tensor do not reach."""
    dtype = torch.complex128 if tensor.is_complex() else torch.float64
    return tensor.detach().cpu().to(dtype, copy=True).numpy(force=True)
