"""Time one p-value of si4pipeline or si-clad. This runs in their environment, without sksi.

Usage: python rivals.py NAME DATA.npz; prints the seconds and the p-value as JSON.
"""

import json
import sys
import time

import numpy as np


def si4pipeline_manager(name):
    import si4pipeline as si

    def options(first, second):
        return [first, second] if name == "search" else first

    def finish(X, y, combine):
        forward = si.stepwise_feature_selection(X, y, options(3, 2))
        return si.construct_pipelines(combine(forward, si.lasso(X, y, options(0.08, 0.12))))

    def screened(X, y):
        return si.extract_features(X, si.marginal_screening(X, y, options(5, 3)))

    def op1():
        X, y = si.initialize_dataset()
        y = si.mean_value_imputation(X, y)
        X, y = si.remove_outliers(X, y, si.soft_ipod(X, y, options(0.02, 0.018)))
        return finish(screened(X, y), y, si.union)

    def op2():
        X, y = si.initialize_dataset()
        y = si.definite_regression_imputation(X, y)
        X = screened(X, y)
        X, y = si.remove_outliers(X, y, si.cook_distance(X, y, options(3.0, 2.0)))
        return finish(X, y, si.intersection)

    return op1() | op2() if name == "search" else {"op1": op1, "op2": op2}[name]()


def prepare(name, data):
    if name == "anomaly":
        import si_clad

        X = data["X"]
        flagged, _ = si_clad.DBSCAN_AD(2, 10).fit(X)
        return lambda: si_clad.SI_CLAD(X, np.eye(X.size), 10, 2, flagged, j=int(data["sample"]))
    manager = si4pipeline_manager(name)
    if name == "search":
        manager.tune(data["X"], data["y"], num_folds=2)
        manager.cross_validation_masks = list(data["folds"])
        errors = [
            pipeline.cross_validation_error(data["X"], data["y"], manager.cross_validation_masks)
            for pipeline in manager.pipelines
        ]
        manager.representeing_index = int(np.argmin(errors))  # Their spelling.
    manager(data["X"], data["y"])  # Warm up.
    return lambda: manager.inference(data["X"], data["y"], 1.0, test_index=0)[1]


if __name__ == "__main__":
    run = prepare(sys.argv[1], dict(np.load(sys.argv[2])))
    start = time.perf_counter()
    pvalue = run()
    print(json.dumps({"seconds": time.perf_counter() - start, "pvalue": pvalue and float(pvalue)}))
