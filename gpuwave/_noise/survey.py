"""Survey a sample of the data before any transform: their valid region, their range and, if asked, their noise."""

from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from gpuwave._engines.dtypes import real_type
from gpuwave._noise import (
    ambiguity,
    blocks,
    confirmation,
    estimator,
    gradients,
    neighbours,
    precision,
    rician,
    value_checks,
)
from gpuwave._noise.described import DescribedBlocks, describe
from gpuwave._noise.field import NoiseField
from gpuwave._noise.given import GivenNoise, ShotNoise, SigmaMap
from gpuwave._noise.lattice import lattice_for
from gpuwave._noise.model import NoiseModel, field_of
from gpuwave._noise.preprocessing import Preprocessing, boundary_level, choose_scaling, real_parts
from gpuwave._noise.valid_region import find_valid_region
from gpuwave._pieces.interface import Items
from gpuwave._pieces.layout import Layout
from gpuwave._pieces.source import Storage
from gpuwave._transforms.borders import WRAPPING
from gpuwave._types import Array, Shape

_ARRAYS_HELD = 17  # the most of the sample's size that a survey holds at once; the tests of memory budgets check it
_MODES_ABOUT_ZERO = ("zero", "antisymmetric")  # An offset would change how these continue the data.


def survey_bytes(extent: Shape, storage: Storage, most_samples: int | None = None) -> int:
    """The memory that surveying one item of shape `extent` needs, with `most_samples` as for `Survey`."""
    return lattice_for(extent, most_samples).size * storage.width * storage.parts * storage.arrays * _ARRAYS_HELD


class Survey:
    """What a sample of some items shows: their `preprocessing` at once, and their `noise` when it is asked for.

    Nothing in it depends on the other items of the group, or on the memory budget. `mode` is the border mode. A survey
    `for_default` also decorrelates colours, sets outliers aside, and `spares_counts`, as `find_valid_region` says.
    One that `may_narrow` takes doubles in single precision if that resolves their variation. It takes
    fewer samples from each item than usual if `most_samples` says so.
    """

    def __init__(
        self,
        items: Items,
        layout: Layout,
        mode: str,
        *,
        finds_padding: bool,
        for_default: bool,
        spares_counts: bool = False,
        may_narrow: bool = False,
        most_samples: int | None = None,
    ) -> None:
        """Take steps 1 and 2, which every denoiser needs."""
        self._engine = engine = items.engine
        self._layout = layout
        self._window = items.window
        choices = {"finds_padding": finds_padding, "for_default": for_default, "spares_counts": spares_counts}
        # The same survey, not narrowed.
        self.in_double_precision = partial(Survey, items, layout, mode, **choices, most_samples=most_samples)

        # 1. Take a sample.
        self.lattice = lattice_for(layout.extent, most_samples)
        self._sample = sample = items.read(self.lattice.indices)
        dtype = real_type(engine, sample.data.dtype, short_integers_single=True)
        self._parts = parts = real_parts(engine, sample.data, dtype)

        # 2. Find the valid region, and from its range, how to preprocess the data.
        self._valid = find_valid_region(
            engine,
            sample,
            parts,
            self.lattice,
            mode in WRAPPING,
            finds_padding,
            spares_counts or for_default,
            for_default,
            sparseness=lattice_for(layout.extent).size / self.lattice.size,
        )
        colours = layout.channels if for_default and layout.is_colour else 0
        offset, scale = choose_scaling(self._valid.extremes, colours, may_offset=mode not in _MODES_ABOUT_ZERO)
        unfilled = Preprocessing(self._valid.region, offset, scale, np.zeros(sample.data.shape[0]), colours)
        if may_narrow and dtype != engine.xp.float32 and self._fits_single_precision(unfilled):
            unfilled = replace(unfilled, narrows=True)
        self._rescaled = unfilled.rescaled(engine, parts)
        self.preprocessing = replace(unfilled, fill_level=self._fill_level(unfilled))

    def _fits_single_precision(self, preprocessing: Preprocessing) -> bool:
        """Whether single precision holds every valid sample, be it in the sample or not, and resolves their range."""
        if self._engine.hides_values or self._engine.records_gradients:
            return False
        bounds = preprocessing.region.bounds
        is_bounded = self.lattice.is_whole or (bounds is not None and np.isfinite(bounds).all())
        return bool(is_bounded) and precision.resolves_variation(self._rescaled_extremes(preprocessing))

    def _rescaled_extremes(self, preprocessing: Preprocessing) -> np.ndarray:
        """The least and the greatest valid values in preprocessed units, as (parts, 2, items)."""
        extremes = self._valid.extremes.copy()
        extremes[0] -= preprocessing.offsets
        return extremes / preprocessing.scales

    def _fill_level(self, preprocessing: Preprocessing) -> np.ndarray:
        """What each item's invalid samples fade to: the level beside them, or else the middle of the range."""
        engine = self._engine
        low, high = self._valid.extremes[0]
        middle = ((low + high) / 2 - preprocessing.offsets) / preprocessing.scales
        if self._valid.mask is None or engine.hides_values:
            return middle
        if engine.records_gradients:
            gradients.warn_held_constant("the level that stands in for missing samples and padding")
        values = self.lattice.blocks(engine, self._rescaled[0])
        level = boundary_level(engine, values, self.lattice.blocks(engine, self._valid.mask))
        return np.where(np.isnan(level), middle, level)

    @cached_property
    def _preprocessed(self) -> list[Array]:
        """The sample's parts, preprocessed. Its blocks are no periodic picture, so nothing wraps around."""
        return self.preprocessing.filled(self._engine, self._rescaled, self._valid.mask, wrap=False)

    @property
    def preprocessed_sample(self) -> tuple[Array, Array | None]:
        """The sample as (parts, items, ...), and the mask of its valid samples, or None if all are."""
        parts = self._preprocessed
        return parts[0][None, ...] if len(parts) == 1 else self._engine.xp.stack(parts), self._valid.mask

    @cached_property
    def _brightness_ranges(self) -> np.ndarray:
        """Each item's darkest brightness and its span, in the data's units, as (items, 2)."""
        low = self.preprocessing.as_brightness(self._valid.robust_range[:, 0].min(0))
        high = self.preprocessing.as_brightness(self._valid.robust_range[:, 1].max(0))
        return np.array([low, np.where(high > low, high - low, 1)]).T.copy()

    # 3. Describe the blocks.

    @cached_property
    def described(self) -> list[DescribedBlocks]:
        """The blocks of each part; none if the items are too small for the network."""
        selection = blocks.selection_for(self.lattice)
        if not selection.is_readable:
            return []
        ranges = self.preprocessing.rescale_ranges(self._brightness_ranges)
        return [
            describe(self._engine, selection, part, self._valid.mask, ranges, self.preprocessing)
            for part in self._preprocessed
        ]

    # 4. Run the network.

    @property
    def gain_3d(self) -> float:
        """The predicted gain of 3-D over 2-D filtering in the first item, as the log of a ratio of squared errors."""
        if self._engine.hides_values or not self.described:
            return np.inf
        return float(self.described[0].evaluation.prediction.gain_3d[0, 0, 0])

    # 5. Build the model.

    def noise(self, asked: str | NoiseModel | GivenNoise) -> NoiseField:
        """The items' noise, in preprocessed units. `asked` is "auto", "white", or what is known of it instead."""
        preprocessing = self.preprocessing
        if isinstance(asked, GivenNoise):
            return NoiseField.white(asked.variances(self._layout, self._window, preprocessing), len(self._layout.axes))
        if isinstance(asked, NoiseModel):
            field = field_of(asked, self._layout, self._window, bool(preprocessing.colours))
            return field.scaled(1 / preprocessing.scales)
        field = self._confirmed_noise
        padding = preprocessing.region.padding.values
        if self.described and padding.size:  # Thin objects on a zeroed ground are all edge, and are left alone.
            field = field.scaled(estimator.shows_noise(self.described[0]) | np.isnan(padding[:, 0]))
        if asked == "white":
            field = estimator.as_white(field)
        return field.scaled(field.variances > self._rounding_error() ** 2)

    @cached_property
    def predicted_noise(self) -> list[NoiseField]:
        """The noise of the real part, and of any imaginary one, before any check."""
        if not self.described:
            return [estimator.median_estimate(self._engine, self.lattice, part) for part in self._preprocessed]
        return [estimator.field_from(self._engine, part, self._brightness_ranges) for part in self.described]

    @cached_property
    def _joint_noise(self) -> NoiseField:
        """The `predicted_noise` of all parts together."""
        fields = self.predicted_noise
        return fields[0] if len(fields) == 1 else estimator.complex_noise(*fields)

    @cached_property
    def _held_noise(self) -> NoiseField:
        """That, held in a stack to what the differences between its slices allow."""
        return neighbours.held_to_differences(self._joint_noise, self.described)

    @cached_property
    def _confirmed_noise(self) -> NoiseField:
        """That, with no correlation in a picture whose plainest blocks do not confirm it."""
        if len(self._layout.axes) != 2:
            return self._held_noise
        return confirmation.without_unconfirmed_correlation(self._held_noise, self.described)

    @property
    def has_repeating_grain(self) -> bool:
        """Whether grain repeats from slice to slice in the first item. In a slice alone, it would pass for noise."""
        return self._held_noise is not self._joint_noise or neighbours.shares_grain(self.described)

    def _rounding_error(self) -> np.ndarray:
        """That of each item's largest value, in preprocessed units. Noise that is no stronger counts as none."""
        low, high = self._valid.extremes[0]
        epsilon = float(self._engine.xp.finfo(self._parts[0].dtype).eps)
        return epsilon / 2 * np.maximum(abs(low), abs(high)) / self.preprocessing.scales

    # 6. Check the model against the data, and find what else follows from it.

    def check_values(self, asked: rician.AskedNoise) -> None:
        """Raise ValueError if the noise that was `asked` for is that of counts or magnitudes, and these are none."""
        is_poisson = asked == ShotNoise()
        if self._engine.hides_values or not (is_poisson or isinstance(asked, rician.Rician)):
            return
        low, high = self._valid.extremes[0]
        if low.min() < 0:
            name, kind = ("poisson", "counts") if is_poisson else ("rician", "magnitudes")
            value_checks.check_not_negative(self._engine, self._parts[0], self._valid.mask, name, kind)
        if is_poisson and high.max() <= 1:
            value_checks.check_not_normalised(self._engine, self._parts[0], self._valid.mask)

    def resolves(self, noise: NoiseField) -> bool:
        """Whether the precision that the survey has chosen serves to remove this `noise`."""
        return not self.preprocessing.narrows or self._resolves_in_single_precision(noise)

    def narrowed_for(self, noise: NoiseField) -> Preprocessing:
        """The `preprocessing`, going on from doubles in single precision if that serves to remove this `noise`."""
        is_double = self._parts[0].dtype != self._engine.xp.float32
        narrows = is_double and self._fits_single_precision(self.preprocessing)
        return replace(self.preprocessing, narrows=narrows and self._resolves_in_single_precision(noise))

    def _resolves_in_single_precision(self, noise: NoiseField) -> bool:
        """Whether single precision resolves this `noise` beside the items' largest values."""
        preprocessing = self.preprocessing
        sigmas = np.sqrt(noise.variances)
        if self._sample.sigma is not None:
            (sigma_map,) = real_parts(self._engine, self._sample.sigma, self._parts[0].dtype)
            least = self._engine.ranges(sigma_map, self._valid.mask)[0, 0]
            sigmas = sigmas * least / preprocessing.scales
        return precision.resolves_noise(self._rescaled_extremes(preprocessing), sigmas)

    def lowered_if_hidden(self, measured: NoiseField) -> NoiseField:
        """The `measured` noise, with less of it in pictures where no block shows it."""
        return confirmation.lowered_if_hidden(measured, self.described) if len(self._layout.axes) == 2 else measured

    def is_ambiguous(self, measured: NoiseField) -> np.ndarray:
        """For each item, whether the noise that was `measured` in it may be structure."""
        if self._engine.hides_values:
            return np.zeros(self.preprocessing.items, bool)
        return ambiguity.is_ambiguous(measured, self.described)

    def rician_floor(self, asked: str | NoiseModel | GivenNoise, field: NoiseField) -> rician.RicianFloor:
        """The floor of magnitudes whose `noise`, as it was `asked` for, is `field`."""
        if isinstance(asked, SigmaMap):
            return rician.RicianFloor(None)
        if not isinstance(asked, str):
            return rician.RicianFloor(np.sqrt(field.variances) * self.preprocessing.scales)
        (magnitudes,) = self._preprocessed
        return rician.measure_floor(self._engine, self.lattice, magnitudes, self._valid.mask, self.preprocessing, field)

    def differentiable_noise(
        self, asked: str | NoiseModel | GivenNoise, may_vary: bool
    ) -> gradients.DifferentiableNoise | None:
        """The `noise` again, so that gradients pass through its measurement; None if they need not, or cannot.

        They can for white noise in real, grey data with no gaps. It must be as the network predicted it, with no
        check having changed it, and even unless it `may_vary`.
        """
        if not isinstance(asked, str) or not self._engine.records_gradients:
            return None
        if len(self.described) == 1 and self._valid.mask is None and not self.preprocessing.colours:
            field = self.noise("auto")
            is_even = not (field.noise_map or field.level_function)
            passed_checks = self.lowered_if_hidden(field) is field and self._held_noise is self._joint_noise
            is_as_predicted = passed_checks and not self.predicted_noise[0].is_correlated.any()
            if is_as_predicted and (is_even or (may_vary and asked == "auto")):
                return gradients.measure(self._engine, self.described[0].selection, self._preprocessed[0], field)
        gradients.warn_held_constant("the measured noise")
        return None
