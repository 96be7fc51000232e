import threading

import scipy.linalg  # noqa: F401
from threadpoolctl import threadpool_info, threadpool_limits

from ocp.numerics.threads import one_blas_thread


def threads():
    return {item["num_threads"] for item in threadpool_info() if item["user_api"] == "blas"}


def test_the_limit_is_lifted_after_two_threads_have_overlapped_in_it():
    entered, may_leave = threading.Event(), threading.Event()

    def other():
        with one_blas_thread():
            entered.set()
            may_leave.wait(10)

    with threadpool_limits(2, "blas"):
        before, thread = threads(), threading.Thread(target=other)
        with one_blas_thread():
            thread.start()
            entered.wait(10)
            assert threads() == {1}
        may_leave.set()
        thread.join()
        assert threads() == before
