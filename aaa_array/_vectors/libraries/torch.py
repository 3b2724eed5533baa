"""torch: autograd, autocast, inference mode and sparse layouts."""

from collections.abc import Callable
from typing import Any

import torch

from ..arrays import Array, Host
from ..matrices import Matrix
from ..rows import Rows
from ..space import Function, Space
from .hosted import HostedRows, can_host
from .torch_sparse import Compressed, Coordinates, untraced

# The devices that have no CSR layout.
_WITHOUT_CSR = ("mps",)


class _TorchRows(Rows):
    def _allocate(self) -> Array:
        """A tensor made in inference mode cannot be written outside it, and the block may outlive a call."""
        with torch.inference_mode(False):
            return super()._allocate()


def _pullback(function: Function, x: Array) -> Function:
    """w -> J^H w by autograd. The products can themselves be differentiated."""
    x = x.clone().requires_grad_()
    y = function(x.clone())
    if not y.requires_grad:
        return torch.zeros_like
    return lambda w: torch.autograd.grad(y, x, w, retain_graph=True, create_graph=w.requires_grad)[0]


def _functional_pullback(function: Function, x: Array) -> Function:
    """The same by torch.func, which takes fewer operations, but may save tensors made in inference mode."""
    pull = torch.func.vjp(function, x.clone())[1]
    return lambda w: pull(w)[0]


def _recording(function: Callable[..., Any], *args: Any) -> Any:
    with torch.inference_mode(False), torch.enable_grad():
        return function(*args)


class TorchSpace(Space):
    dense_kind = Matrix

    def _configure(self, dtype: Any, size: int) -> None:
        super()._configure(dtype, size)
        self._device_type = self.device.type
        self.is_accelerated = self._device_type != "cpu"
        self.sparse_kind = Coordinates if self._device_type in _WITHOUT_CSR else Compressed
        self.row_kind = HostedRows if self._device_type == "cpu" and can_host(self) else _TorchRows
        self._may_autocast = self.is_single and torch.amp.is_autocast_available(self._device_type)

    @staticmethod
    def to_host(array: Array) -> Host:
        return array.numpy(force=True)

    @staticmethod
    def is_sparse(thing: Any) -> bool:
        return isinstance(thing, torch.Tensor) and thing.layout != torch.strided

    @classmethod
    def convert(cls, value: Any, name: str) -> Array:
        return untraced(super().convert(value, name), name).detach()

    @classmethod
    def vector_like(cls, matrix: Any) -> Array:
        return torch.zeros(0, dtype=matrix.dtype, device=matrix.device)

    def take_in(self, value: Any, name: str) -> Array:
        if type(value) is torch.Tensor and value.device == self.device and value.layout == torch.strided:
            return untraced(value, name).detach()
        return super().take_in(value, name)

    def own(self, values: Host) -> Array:
        tensor = torch.from_numpy(values)
        return tensor if self._device_type == "cpu" else tensor.to(self.device)

    def capacity(self) -> float:
        is_cuda = self._device_type == "cuda"
        return float(torch.cuda.mem_get_info(self.device)[1]) if is_cuda else super().capacity()

    def copy(self, v: Array) -> Array:
        return v.clone()

    def replaced(self, whole: Array, index: Array, part: Array, axis: int) -> Array:
        return whole.index_copy(axis, index, part)

    def shifted(self, x: Array, t: complex, v: Array) -> Array:
        return torch.add(x, v, alpha=t) if abs(t) * self.tiny < 1 else super().shifted(x, t, v)

    def matmul(self, a: Array, b: Array) -> Array:
        if self._may_autocast and torch.is_autocast_enabled(self._device_type):
            with torch.autocast(self._device_type, enabled=False):
                return a @ b
        return a @ b

    def inverse(self, matrix: Array) -> Array | None:
        """Its error for a singular matrix is a RuntimeError, like that for a lack of memory."""
        try:
            return super().inverse(matrix)
        except torch.linalg.LinAlgError:
            return None

    def linearise(self, function: Function, x: Array) -> tuple[Function, Function]:
        """J v is the derivative of J^H w in w. Unlike forward mode, that works through sparse products."""

        def checked(x: Array) -> Array:
            y = function(x)
            if not isinstance(y, torch.Tensor) or not y.requires_grad:
                raise TypeError('jac="autodiff" needs a function that computes its result from x with torch')
            return y.reshape(x.shape).to(x.dtype)

        def both(pullback: Callable[[Function, Array], Function]) -> tuple[Function, Function]:
            vjp = pullback(checked, x)
            return pullback(vjp, torch.zeros_like(x)), vjp

        try:
            return _recording(both, _pullback)
        except RuntimeError as error:
            if "Inference tensors" not in str(error):
                raise
        return _recording(both, _functional_pullback)
