"""What a fit leaves in the process."""

import subprocess
import sys
import textwrap

import pytest


@pytest.mark.slow
@pytest.mark.version_dependent
def test_threads_and_forks_leave_blas_as_it_was():
    code = """
        import os, signal, threading
        from concurrent.futures import ThreadPoolExecutor
        from threadpoolctl import threadpool_info, threadpool_limits
        from statsmodels_gammareg import gammareg
        fit = lambda _: gammareg("y ~ 1", {"y": [1.0, 2, 4]}).fit().converged
        blas = lambda: {i["num_threads"] for i in threadpool_info() if i["user_api"] == "blas"}
        threadpool_limits(2)
        before = blas()
        with ThreadPoolExecutor(4) as pool:
            assert all(pool.map(fit, range(40))) and blas() == before
            with threadpool_limits(1):
                assert blas() == {1}
        threading.Thread(target=lambda: all(map(fit, range(10**6))), daemon=True).start()
        for _ in range(10 * hasattr(os, "fork")):
            if not (child := os.fork()):
                signal.alarm(20)
                os._exit(not (fit(0) and blas() == before))
            assert not os.waitpid(child, 0)[1]
        os._exit(0)
    """
    done = subprocess.run([sys.executable, "-c", textwrap.dedent(code)], capture_output=True)
    assert done.returncode == 0, done.stderr
