"""Each mechanism of `autopick`, on a case that is right with it and wrong without."""

import numpy as np
import pytest

import velflow
from benchmarks.picker import cases, examples
from benchmarks.picker.scores import score
from benchmarks.picker.switches import SWITCHES
from velflow.operators.autopick.fitted_model import MODEL

pytestmark = pytest.mark.filterwarnings("ignore::velflow.VelflowWarning")
