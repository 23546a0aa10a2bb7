"""Train the default denoiser's networks: ``python -m training DATA``. Only this package needs PyTorch.

- Simulation: `scenes` cuts clean pictures from `sources`, or makes `phantoms` and `textures`. `instruments` and
  `counting` add noise, with `tomography`, `emission` and `processing`, which gives an `example`. `mixture` says how
  often each is drawn, and `survey` looks at an example as the product does.
- Training: `noise_labels` and `noise_network` train the noise network. `gain_network` trains the gains, on the crops
  that `gain_dataset` takes from `gain_items`; their gradients come from `backpropagation`, with `filter_bank` and
  `kernels`. Both use `optimiser`. `schedule` says how much, and in which order.
- Choices: `designs` compares filter banks and passes, and `checks` the limits on the measured noise.

The bare ranges and probabilities in the simulation are design choices, not measurements. With the
seeds they decide the weights, so a change to any of them, or to the order of the random draws, gives other weights.
"""
