from jaxmlmc._errors import AccuracyWarning, SampleError
from jaxmlmc.model._brownian import Brownian
from jaxmlmc.model._inputs import (Beta, Discrete, LogNormal, Normal, TruncatedNormal, Uniform, Weibull)
from jaxmlmc.model._model import CoupledModel, Model
from jaxmlmc.sampling._sample import sample
from jaxmlmc.sampling._samples import Samples
