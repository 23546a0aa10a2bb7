"""Measure the noise, and find the valid region. `survey` runs these steps in order:

1. `lattice`: take a sample of small blocks.
2. `valid_region`: find padding, missing samples and outliers. `preprocessing` then scales the data and fills the gaps.
3. `described`: describe the `blocks` by their spectra and a few moments. `features` makes the network's input of those.
4. `network`: the noise network, which `described` runs.
5. `estimator`: build the noise model, which is a `field.NoiseField`.
6. `confirmation`, `neighbours` and `ambiguity`: check it against the data. `rician` finds the floor of magnitude MRI.

`model` is its public form, `local_level` evaluates it at every sample, and `gradients` lets autograd follow it.
`given` stands in for steps 3 to 5 where the caller knows the noise. Before all of them, `probe` and `repeats` take a
quick look at the first item.
"""
