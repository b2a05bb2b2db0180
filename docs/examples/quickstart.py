"""Cluster, then test on the same data: first on wines, then on pure noise."""

import numpy as np
from sklearn.cluster import KMeans
from sklearn.datasets import load_wine
from sklearn.preprocessing import StandardScaler

import sksi

pipeline = sksi.make_pipeline(StandardScaler(), KMeans(3, random_state=0))

wines = load_wine(as_frame=True).data[["alcohol", "flavanoids", "color_intensity", "proline"]]
print("Wines of three cultivars (the first run compiles for some seconds)")
print(pipeline.fit(wines).test(progress=False))

noise = np.random.default_rng(0).normal(size=(150, 2))
result = pipeline.fit(noise).test()
print("\nPure noise")
print(result)

table = result.to_frame()
print(
    f"\nOn noise, {(table.pvalue_naive < 0.05).sum()} of {len(table)} naive p-values are below "
    f"0.05, and {(table.pvalue < 0.05).sum()} of the selective ones."
)
