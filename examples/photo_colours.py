"""
A photograph's colours
======================

A photograph's palette, from its colour histogram: colours weighted by their counts.
"""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_sample_image

from streamgmm import GaussianMixture

photo = load_sample_image("china.jpg")  # by danielbuechele, CC BY 2.0; shipped with scikit-learn
pixels = photo.reshape(-1, 3)
colours, counts = np.unique(pixels, axis=0, return_counts=True)

# 1/12 is the variance that rounding to whole levels hides.
model = GaussianMixture(8, reg_covar=1 / 12, random_state=0).fit(colours, sample_weight=counts)
print(model.mixture_)

figure, axes = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
painted = model.means_[model.predict(pixels)].reshape(photo.shape) / 255
for ax, image, title in zip(
    axes, [photo, painted], [f"{len(colours):,} colours", "8 components"], strict=True
):
    ax.imshow(image)
    ax.set(title=title, xticks=[], yticks=[])
figure.savefig("photo_colours.png")
gap = abs(model.score(pixels) - model.lower_bound_)
print(f"The histogram and the {len(pixels):,} pixels differ in likelihood by: {gap:.1e}")
