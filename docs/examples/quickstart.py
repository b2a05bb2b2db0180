"""The README's examples: a tuned regression, a clustering, and a report on a booster."""

import numpy as np
from sklearn.cluster import KMeans
from sklearn.datasets import load_diabetes, load_iris
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV
from sklearn.preprocessing import StandardScaler

import sksi

patients, y = load_diabetes(return_X_y=True, as_frame=True, scaled=False)
X = patients.copy()
X[[f"noise{j}" for j in range(40)]] = np.random.default_rng(0).normal(size=(len(X), 40))

pipeline = sksi.SIPipeline(  # In place of Pipeline.
    [
        ("scale", StandardScaler()),
        ("outliers", sksi.KNNRemover(threshold=9.0)),
        ("select", sksi.LassoSelector()),
        ("ols", LinearRegression()),
    ]
)
search = sksi.SIGridSearchCV(pipeline, {"select__alpha": [2, 4, 8]}, cv=3).fit(X, y)
selective, simultaneous = search.test(), search.summary()
print(f"1. Diabetes, beside 40 columns of noise\n{selective}\n\n{simultaneous}\n")

irises = load_iris(as_frame=True).data.head(100)
clusters = sksi.make_pipeline(KMeans(3, random_state=0)).fit(irises)
petals = clusters.test(features=["petal length (cm)"])
print(f"2. Two species of iris, cut into three clusters\n{petals}\n")

booster = HistGradientBoostingRegressor(max_iter=40, learning_rate=0.15)
report = sksi.report(GridSearchCV(booster, {"max_depth": [1, 2, 4]}), patients, y)
print(f"3. Diabetes, by a tuned booster\n{report}")
