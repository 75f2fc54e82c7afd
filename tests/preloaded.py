"""Imported once by the fork server, so that tests which restart the command do so quickly."""

import numpy as np

import streamgmm.cli.fit
import streamgmm.cli.monitor
import streamgmm.cli.predict
import streamgmm.cli.stream
import tests.conftest  # noqa: F401

streamgmm.GaussianMixture(2).partial_fit(np.random.default_rng(0).normal(size=(200, 2)))
streamgmm.Monitor(warm_up=50).update(np.random.default_rng(0).normal(size=(200, 2)))
