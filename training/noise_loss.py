"""The noise network's loss. Each term has one value for each item of a batch.

The main term is the error that denoising would leave with the network's estimate. The others calibrate the estimate
against a second realisation of the noise. Its bare numbers are design choices, which the shipped weights were trained
with.
"""

from torch import Tensor, zeros_like
from torch.nn import functional

from gpuwave._noise.network import NOISY, Prediction

Tensors = dict[str, Tensor]

_EXTRA_FOR_HARM = 2.5  # so that making an example worse counts 3.5 times
_WEIGHTS = {"position": 0.45, "frequency": 0.2, "brightness": 0.15, "properties": 0.1, "gain_3d": 0.3}  # risk's is 1
_ENOUGH = 0.08  # of the noise's power: errors far below this are not worth reducing
_HUBER_WIDTH = 0.06  # of the log ratio of powers
_TINY = 1e-20  # keeps quotients finite


def losses(prediction: Prediction, labels: Tensors, matrices: Tensors) -> Tensors:
    """The weighted terms, by name. `labels` are those of `noise_labels.labelled`, and `matrices` the data set's."""
    bin_weights = matrices["bin_weights"]
    is_noisy = labels["properties"][:, 0, NOISY]

    # The estimate, as a variance for each block and bin.
    spectrum = (prediction.spectrum @ matrices["interpolation"]).exp() @ matrices["means"]
    level_function = prediction.level_function.exp()
    mapped_level = (prediction.level + prediction.noise_map).exp()
    level = mapped_level * ((labels["knot_weights"] * level_function).sum(2, keepdim=True) + 1e-9)
    variance = level * spectrum

    bin_sizes = matrices["means"].gt(0).sum(0)
    risk = _risk(variance, bin_sizes, labels, bin_weights)
    worth = is_noisy * _worth(labels, bin_weights)

    # Calibration, block by block and then bin by bin. Blocks with more noise count a little more.
    other = labels["other_noise"]
    loudness = labels["usable"] * (other @ bin_weights) ** 0.3
    whitened = (other / spectrum.detach()) @ bin_weights
    by_position = _miss(whitened, level * ((spectrum / spectrum.detach()) @ bin_weights), loudness) * worth
    block_weights = loudness / (level.detach() + _TINY)
    true_by_bin = (other * block_weights).sum(1, keepdim=True)
    estimate_by_bin = (variance * block_weights).sum(1, keepdim=True)
    by_frequency = _miss(true_by_bin, estimate_by_bin, (bin_weights.T + 0.004).sqrt().expand_as(true_by_bin)) * worth
    by_brightness = _miss_by_brightness(mapped_level, spectrum, level_function, bin_sizes, labels, matrices) * worth

    entropies = functional.binary_cross_entropy_with_logits(
        prediction.properties, labels["properties"], reduction="none"
    )[:, 0]
    return {
        "risk": risk + _EXTRA_FOR_HARM * risk.relu(),
        "position": _WEIGHTS["position"] * by_position,
        "frequency": _WEIGHTS["frequency"] * by_frequency,
        "brightness": _WEIGHTS["brightness"] * by_brightness,
        "properties": _WEIGHTS["properties"] * (entropies[:, 0] + is_noisy * entropies[:, 1:].sum(1)),
        "gain_3d": _WEIGHTS["gain_3d"] * is_noisy * (prediction.gain_3d - labels["gain_3d"])[:, 0, 0].abs(),
    }


def _mean_power(powers: Tensor, labels: Tensors, bin_weights: Tensor) -> Tensor:
    """The mean of (items, blocks, bins) powers over each item, with zeros for the blocks that are not usable."""
    return ((powers @ bin_weights) * labels["usable"]).mean(1)[:, 0]


def _risk(variance: Tensor, bin_sizes: Tensor, labels: Tensors, bin_weights: Tensor) -> Tensor:
    """The log of the error that a smooth Wiener rule would leave, given this `variance`, over the error before."""
    observed = labels["observed"]
    signal = labels["signal"]
    noise = labels["noise"]
    # Few coefficients give a rough power, and need a margin. Without one, the estimate itself would be inflated.
    ratio = observed / (variance * (1 + 2 / bin_sizes.sqrt()) + _TINY)
    gain = functional.softplus(1 - 1 / (ratio + 1e-3), beta=12)
    errors = (1 - gain) * ((1 - gain) * signal - gain * (observed - signal - noise)) + gain * gain * noise
    after = _mean_power(errors, labels, bin_weights)
    before = _mean_power(noise, labels, bin_weights)
    floor = labels["negligible"][:, 0, 0] * labels["usable"].mean(1)[:, 0] + _ENOUGH * before
    return ((after + floor) / (before + floor)).log()


def _worth(labels: Tensors, bin_weights: Tensor) -> Tensor:
    """How much calibration counts, up to 1. Where there is little to gain, as in dense texture, caution counts more."""
    signal = labels["signal"]
    noise = labels["noise"]
    before = _mean_power(noise, labels, bin_weights)
    oracle = _mean_power(signal * noise / (signal + noise + _TINY), labels, bin_weights)
    return (((before + _TINY) / (oracle + _TINY)).log() * 2 - 0.3).clamp(0.05, 1)


def _miss(true: Tensor, estimate: Tensor, weights: Tensor) -> Tensor:
    """The weighted mean, over each item, of the Huber loss on the log ratio of two powers."""
    logs = ((true + 1e-12) / (estimate + 1e-12)).log()
    huber = functional.smooth_l1_loss(logs, zeros_like(logs), reduction="none", beta=_HUBER_WIDTH)
    return (huber * weights).sum((1, 2)) / (weights.sum((1, 2)) + 1e-12)


def _miss_by_brightness(
    level: Tensor, spectrum: Tensor, level_function: Tensor, bin_sizes: Tensor, labels: Tensors, matrices: Tensors
) -> Tensor:
    """`_miss` knot by knot. A sample between two knots has a variance from both, which the overlaps account for."""
    usable = labels["usable"]
    block_size = len(matrices["means"])
    overlaps = labels["overlaps"][..., :-1]
    rise = level_function.diff(dim=2)
    at_knots = labels["knot_weights"] * level_function
    at_knots = at_knots + functional.pad(overlaps * rise, (0, 1)) - functional.pad(overlaps * rise, (1, 0))
    power = level * (spectrum @ (bin_sizes / block_size)[:, None])
    true = (labels["knot_noise"] * usable).sum(1, keepdim=True)
    estimate = (power * at_knots.clamp(min=0) * usable).sum(1, keepdim=True)
    samples = (labels["knot_weights"] * usable).sum(1, keepdim=True) * block_size
    return _miss(true, estimate, (samples / (samples + 60)) * samples**0.2)
