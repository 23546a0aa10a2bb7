"""Remove hot and dead pixels, zingers and cosmic rays. `remover` runs these steps:

1. `noise`: measure the noise, in a sample whose plainest spikes are masked.
2. `candidates`: find the few samples that stand out from their four neighbours, and fetch the patch around each.
3. `decision`: tell the spikes among them from noise, texture and stars, and say what belongs in their place.

`search` takes steps 2 and 3 in each picture, and in a stack also in each frame's difference from its neighbours, in
which the scene cancels.
"""
