"""Denoise one crop by one or more passes of the gain network, and find the gradient of its squared error.

`gpuwave._engines.gain_network` has the formulas of a pass, and `gpuwave._denoisers.passes` says how passes follow each
other. A name that starts with ``of_`` holds the gradient of the error by the thing named.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpuwave._engines.gain_network import WIDTH, GainArchitecture
from gpuwave._types import Shape
from training import kernels
from training.filter_bank import FilterBank


class Crop(NamedTuple):
    """A window of an item. Its samples are flat."""

    noisy: np.ndarray
    noise: np.ndarray
    relative_precision: np.ndarray
    precisions: dict[GainArchitecture, np.ndarray]  # (planes, bands) for each


class PassWeights(NamedTuple):
    """One pass's weights for one crop, or their gradients. The first five are as in `GainWeights`."""

    input_projection: np.ndarray
    depthwise: np.ndarray
    pointwise: np.ndarray
    output_projection: np.ndarray
    skip: np.ndarray
    # These two are empty in the first pass.
    precision_factors: np.ndarray = np.empty(0, np.float32)  # (bands,)
    carry: np.ndarray = np.empty(0, np.float32)  # (1,): the factor on what was removed before


class Backpropagation:
    """The memory and the steps for some `passes` over crops of one `shape`.

    The flat `importance` weights each sample's squared error.
    """

    def __init__(self, passes: Sequence[GainArchitecture], shape: Shape, importance: np.ndarray) -> None:
        shared = {architecture: _Shared(architecture, shape) for architecture in passes}
        self._passes = [_Pass(architecture, shape, shared[architecture]) for architecture in passes]
        self._importance = importance

    def error(
        self, crop: Crop, weights: Sequence[PassWeights], gradients: Sequence[PassWeights] | None = None
    ) -> float:
        """The crop's squared error after all the passes. Its `gradients` are written, if there are arrays for them."""
        removed = [self._passes[0].removed(crop.noisy, crop, weights[0])]
        for later, its_weights in zip(self._passes[1:], weights[1:], strict=True):
            carried = its_weights.carry * removed[-1]
            removed.append(carried + later.removed(crop.noisy - carried, crop, its_weights))
        residual = removed.pop() - crop.noise
        weighted = self._importance * residual
        if gradients is not None:
            of_removed = 2 * weighted
            for i in reversed(range(1, len(self._passes))):
                self._passes[i].find_gradients(of_removed, weights[i], gradients[i])
                of_carried = of_removed - self._passes[i].input_gradient(crop, weights[i], gradients[i])
                gradients[i].carry[0] = of_carried @ removed.pop()
                of_removed = weights[i].carry * of_carried
            self._passes[0].find_gradients(of_removed, weights[0], gradients[0])
        return float(weighted @ residual)


class _Shared:
    """What passes of one architecture share: the filter bank, and lines that none keeps for its way back."""

    def __init__(self, architecture: GainArchitecture, shape: Shape) -> None:
        self.bank = bank = FilterBank(architecture, shape)
        self.bank_memory = bank.memory()
        self.of_log_snr = kernels.lines(architecture.bands, bank.size)
        self.of_hidden = kernels.lines(WIDTH, bank.size)
        self.of_activated = kernels.lines(WIDTH, bank.size)


class _Pass:
    """One pass of the filter bank and the network, which keeps what its gradients will need."""

    def __init__(self, architecture: GainArchitecture, shape: Shape, scratch: _Shared) -> None:
        self._architecture = architecture
        self._bank = bank = scratch.bank
        self._scratch = scratch
        self._bank_memory = bank.memory()
        self._bands = self._bank_memory[: architecture.bands]
        self._log_snr = kernels.lines(architecture.bands, bank.size)
        self._logits = kernels.lines(architecture.bands, bank.size)
        layers = len(architecture.dilations)
        self._hidden = [kernels.lines(WIDTH, bank.size) for _ in range(layers + 1)]
        self._activated = [kernels.lines(WIDTH, bank.size) for _ in range(layers)]
        down = np.arange(architecture.kernel_rows) - architecture.kernel_rows // 2
        neighbours = (down[:, None] * shape[2] + np.arange(-1, 2)).ravel()
        self._offsets = [dilation * neighbours % bank.size for dilation in architecture.dilations]

    def removed(self, x: np.ndarray, crop: Crop, weights: PassWeights) -> np.ndarray:
        """What the gains remove from the flat `x`."""
        size = self._bank.size
        self._bank.analyse(x, self._bank_memory)
        self._precision = crop.precisions[self._architecture]
        if weights.precision_factors.size:
            self._precision = self._precision * weights.precision_factors
        kernels.find_log_snr(self._bands, self._precision, crop.relative_precision, self._log_snr, size)
        kernels.project(weights.input_projection, self._log_snr, None, self._hidden[0], size)
        for layer, (offsets, activated) in enumerate(zip(self._offsets, self._activated, strict=True)):
            kernels.depthwise(self._hidden[layer], offsets, weights.depthwise[layer], activated, size)
            kernels.project(weights.pointwise[layer], activated, self._hidden[layer], self._hidden[layer + 1], size)
        kernels.project(weights.output_projection, self._hidden[-1], None, self._logits, size)
        memory = self._scratch.bank_memory
        kernels.apply_gains(self._bands, self._log_snr, self._logits, weights.skip, self._bank.scales, memory, size)
        return self._bank.adjoint(memory)

    def find_gradients(self, of_removed: np.ndarray, weights: PassWeights, gradients: PassWeights) -> None:
        """Write the `gradients` of the network's weights, from that of what `removed` gave."""
        size = self._bank.size
        of_hidden = self._scratch.of_hidden
        of_activated = self._scratch.of_activated
        of_bands = self._bank.analyse(of_removed, self._scratch.bank_memory)
        of_logits = self._logits
        kernels.gain_gradients(self._bands, self._log_snr, of_logits, self._bank.scales, of_bands, gradients.skip, size)
        kernels.matrix_gradient(self._hidden[-1], of_logits, gradients.output_projection, size)
        kernels.project(_transposed(weights.output_projection), of_logits, None, of_hidden, size)
        for layer in reversed(range(len(self._offsets))):
            activated = self._activated[layer]
            kernels.matrix_gradient(activated, of_hidden, gradients.pointwise[layer], size)
            kernels.project(_transposed(weights.pointwise[layer]), of_hidden, None, of_activated, size)
            forwards = self._hidden[layer], self._offsets[layer], weights.depthwise[layer], activated
            kernels.depthwise_gradients(*forwards, of_activated, of_hidden, gradients.depthwise[layer], size)
        kernels.matrix_gradient(self._log_snr, of_hidden, gradients.input_projection, size)

    def input_gradient(self, crop: Crop, weights: PassWeights, gradients: PassWeights) -> np.ndarray:
        """Go on from `find_gradients`: return the gradient of the input, and write that of the precision factors."""
        size = self._bank.size
        scratch = self._scratch
        kernels.project(_transposed(weights.input_projection), scratch.of_hidden, None, scratch.of_log_snr, size)
        forwards = self._bands, self._precision, crop.relative_precision
        backwards = scratch.of_log_snr, weights.skip, self._logits
        kernels.log_snr_gradients(*forwards, *backwards, scratch.bank_memory, gradients.precision_factors, size)
        gradients.precision_factors[:] /= weights.precision_factors
        return self._bank.adjoint(scratch.bank_memory)


def _transposed(matrix: np.ndarray) -> np.ndarray:
    """The transpose of a matrix whose rows end in their bias, without that."""
    return np.ascontiguousarray(matrix[:, :-1].T)
