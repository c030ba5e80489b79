import numpy as np
import pytest

import jaxmlmc as ml


@pytest.fixture
def hold_target():
    """Checks over some keys that the RMSE is as asked. The benchmark does so over 100."""

    def check(model, statistic, truth, rmse, method, keys=16):
        with ml.Session(model) as session:
            results = [
                session.estimate(statistic, key=k, rmse=rmse, method=method) for k in range(keys)
            ]
        assert all(result.converged for result in results)
        errors = np.array([result.value - truth for result in results])
        # Three standard errors of an RMSE over so many keys.
        assert np.sqrt(np.mean(errors**2)) < rmse * (1 + 3 / np.sqrt(2 * keys))
        return results

    return check
