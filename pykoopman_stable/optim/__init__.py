"""Optimisation and model selection that several kinds of fit share.

``marquardt`` is the Levenberg-Marquardt loop, and ``modal`` a loss for it over sums of
modes. ``cross_validation`` is the rule by which candidates are chosen. ``statistics``
has the marginal likelihood of a ridge and a test of whiteness. ``solving`` and
``tensors`` hold what every solver runs with.
"""
