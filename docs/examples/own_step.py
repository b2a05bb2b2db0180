"""A remover of rows that lie far from the mean, and a test that accounts for it."""

import numpy as np
from sklearn.cluster import KMeans

import sksi


class RadiusRemover(sksi.BaseRemover):
    """Drop the rows that are further than `radius` from the mean row."""

    def __init__(self, radius=3.0):
        self.radius = radius

    def selection_interval(self, line, z):
        # At z, the centred data are X + slope * z.
        X, slope = line.centered()
        # So a row's squared distance less radius² is a quadratic in z: one column per row.
        excess = np.array(
            [
                (X * X).sum(axis=1) - self.radius**2,
                2 * (X * slope).sum(axis=1),
                (slope * slope).sum(axis=1),
            ]
        )
        # The bracket compares at z, and shrinks to where the answers stay the same.
        bracket = sksi.Bracket(z)
        too_far = bracket.positive(excess)
        return sksi.Selection(bracket.lower, bracket.upper, rows=~too_far)


X = np.random.default_rng(0).normal(size=(80, 3))
sksi.check_selection_interval(RadiusRemover(2.5), X)

pipeline = sksi.make_pipeline(RadiusRemover(2.5), KMeans(2, random_state=0)).fit(X)
print(pipeline.test(method="exact"))
