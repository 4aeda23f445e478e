"""From a solution to the fields of a result.

A method returns an `Outcome` (`outcome.py`), with its roots in words and numbers (`description.py`). `fields.py` makes
a `Result` of that. `deviations.py` warns of a root that is not the deck's state, and `model_error.py` says what is
known of the model's accuracy.
"""
