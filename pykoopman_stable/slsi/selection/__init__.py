"""Choose the settings of a fit from its data.

``rank`` runs in every fit, and drops weak directions that stand in the way of a good
stable model. ``ridge`` serves ``alpha="auto"``, and ``horizon`` serves
``horizon="auto"``. Those two use the rule in ``optim.cross_validation``.
"""
