"""The estimators without the robust check, which changes no estimate and is most of a small analysis's time."""

from functools import partial

import bayes_pwr as bp

fit = partial(bp.fit, robust_check=False)
plugin = partial(bp.plugin, robust_check=False)
compare = partial(bp.compare, robust_check=False)
interim = partial(bp.interim, robust_check=False)
