"""The Bayesian win ratio for prioritised composite endpoints with censored or missing outcomes.

The public names are those in `__init__.pyi`. They load on first use, so that the command starts quickly.
"""

import lazy_loader

from bayes_pwr.version import __version__ as __version__

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
