"""Spread hypotheses, or the refits of a few, over joblib's workers."""

import copy
import threading
import uuid
from collections.abc import Iterator
from typing import Any

import numpy as np
from joblib import effective_n_jobs
from sklearn.utils.parallel import Parallel, delayed
from tqdm.auto import tqdm

from ..numerics.jit import Array
from .evaluation import Row, evaluate, refit_here
from .study import Plan, Study

_worker = threading.local()
_TASKS_PER_WORKER = 16
_SECONDS_BEFORE_BAR = 3.0


def _has_study(token: str) -> bool:
    return getattr(_worker, "token", None) == token


def _study(token: str, plan: Plan) -> Study:
    """The worker's own study, kept between tasks so that they share its caches."""
    if not _has_study(token):
        # Threads would share the plan, and joblib waits a second for memory maps that are kept.
        _worker.study, _worker.token = Study(copy.deepcopy(plan)), token
    return _worker.study


def _evaluate_some(token: str, plan: Plan, indices: list[int]) -> list[Row]:
    return [evaluate(_study(token, plan), index) for index in indices]


def _refit_some(token: str, plan: Plan | None, test: tuple[int, int], offsets: Array) -> Any:
    """None asks for the plan: draws come in many small rounds, which must not each carry it."""
    if plan is not None:
        _study(token, plan)
    return refit_here(_worker.study, test, offsets) if _has_study(token) else None


def evaluate_all(study: Study) -> list[Row]:
    """Every row, in order, and the same for any number of workers."""
    progress, rows = study.settings.progress, _rows(study)
    if not progress or (progress == "auto" and len(study.hypotheses) < 2):
        return list(rows)
    delay = 0.0 if progress is True else _SECONDS_BEFORE_BAR
    with tqdm(rows, total=len(study.hypotheses), unit="test", delay=delay, leave=False) as bar:
        return list(bar)


def _rows(study: Study) -> Iterator[Row]:
    count, n_jobs = len(study.hypotheses), study.settings.n_jobs
    workers, token, plan = effective_n_jobs(n_jobs), uuid.uuid4().hex, study.plan
    if workers == 1 or count == 0 or (count == 1 and study.exact is not None):
        yield from (evaluate(study, index) for index in range(count))
    elif count < workers and study.exact is None:
        with Parallel(n_jobs=n_jobs) as parallel:

            def refit_many(test: tuple[int, int], offsets: Array) -> Array:
                shares = np.array_split(offsets, max(min(workers, len(offsets)), 1))
                task = delayed(_refit_some)
                done = parallel(task(token, None, test, share) for share in shares)
                again = [share for share, kept in zip(shares, done) if kept is None]
                redone = iter(parallel(task(token, plan, test, share) for share in again))
                return np.concatenate([next(redone) if kept is None else kept for kept in done])

            yield from (evaluate(study, index, refit_many) for index in range(count))
    else:
        shares = np.array_split(np.arange(count), min(count, workers * _TASKS_PER_WORKER))
        tasks = (delayed(_evaluate_some)(token, plan, share.tolist()) for share in shares)
        for rows in _streaming(n_jobs)(tasks):
            yield from rows


def _streaming(n_jobs: int | None) -> Parallel:
    try:
        return Parallel(n_jobs=n_jobs, return_as="generator", batch_size=1)
    except ValueError:  # The backend can only return everything at once.
        return Parallel(n_jobs=n_jobs, batch_size=1)
