"""What `ouu` needs beyond the public names. It is no part of the public interface."""

from jaxmlmc._searching._batches import BatchSampler, CachedProgram
from jaxmlmc._searching._session import SearchSession
from jaxmlmc.statistics._running import running_value

__all__ = ["BatchSampler", "CachedProgram", "SearchSession", "running_value"]
