"""Cluster, then test on the same data: first on wines, then on pure noise."""

import numpy as np
from sklearn.cluster import KMeans
from sklearn.datasets import load_wine
from sklearn.preprocessing import StandardScaler

import sksi

pipeline = sksi.make_pipeline(
    sksi.Randomizer(random_state=0), StandardScaler(), KMeans(3, n_init=10, random_state=0)
)
data = {
    "wines of three cultivars": load_wine(as_frame=True).data,
    "pure noise": np.random.default_rng(0).normal(size=(178, 2)),
}
tables = {}
for name, X in data.items():
    result = pipeline.fit(X).test().adjust("holm")
    tables[name] = result.to_frame()
    print(f"{name.capitalize()}\n{result}\n")

for name, table in tables.items():
    print(
        f"On {name}, {(table.pvalue_adjusted < 0.05).sum()} of {len(table)} differences are "
        f"significant. The naive test finds {(table.pvalue_naive < 0.05 / len(table)).sum()}."
    )
