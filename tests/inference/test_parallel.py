import signal
from collections import Counter

import joblib
import numpy as np
import pytest
from pandas.testing import assert_frame_equal
from sklearn.cluster import KMeans
from sklearn.decomposition import PCA

import sksi
from sksi.inference.regions import line_route

pytestmark = pytest.mark.filterwarnings("ignore::sksi.SelectiveInferenceWarning")
X = np.random.default_rng(0).normal(size=(60, 3))
CASES = [
    ([KMeans(3)], {}),
    ([PCA(2), KMeans(2)], {"n_draws": 20, "random_state": 0}),
    ([PCA(2), KMeans(2)], {"n_draws": 20, "random_state": 0, "features": [1]}),
]


def assert_same_with_two_workers(backend):
    for steps, settings in CASES:
        fitted = sksi.make_pipeline(*steps).fit(X)
        expected = fitted.test(**settings).to_frame()
        with joblib.parallel_config(backend):
            assert_frame_equal(fitted.test(n_jobs=2, **settings).to_frame(), expected, rtol=1e-9)


@pytest.mark.parametrize("backend", ["loky", "threading"])
def test_workers_do_not_change_the_answer(backend):
    assert_same_with_two_workers(backend)


def test_a_dask_cluster_gets_the_data_once_per_worker_and_gives_the_same(monkeypatch):
    from distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        sent, scatter = [], Client.scatter

        def counted(self, data, *args, **kwargs):
            sent.append(data)
            return scatter(self, data, *args, **kwargs)

        monkeypatch.setattr(Client, "scatter", counted)
        assert_same_with_two_workers("dask")
        sends = Counter(
            data.record.template[-1].random_state
            for data in sent
            if isinstance(data, line_route.Handoff)
        )
        assert len(sends) == len(CASES) and max(sends.values()) <= 2
        assert len(client.scheduler_info()["workers"]) == 2


def test_an_interrupt_leaves_the_estimator_usable(monkeypatch, request):
    # A shell's background jobs start with Ctrl-C ignored.
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, previous))
    fitted = sksi.make_pipeline(KMeans(3)).fit(X)
    expected, started = fitted.test().to_frame(), []

    def interrupted(study, index):
        started.append(index)
        if index == 2:
            signal.raise_signal(signal.SIGINT)
        return evaluate(study, index)

    evaluate = line_route.LineRoute.evaluate
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(line_route.LineRoute, "evaluate", interrupted)
        fitted.test()
    assert started == [0, 1, 2]
    assert_frame_equal(fitted.test().to_frame(), expected)
