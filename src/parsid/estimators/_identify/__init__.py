"""``identify``, in five stages.

1. ``_screen`` (beside this package) masks broken samples and looks for feedback; ``_record`` sets up the rest.
2. ``_yardstick`` fits a flexible model.
3. ``_propose`` and ``_lags`` propose small ones.
4. ``_contest`` fits and scores them alike, and ``_finish`` fits the winner to the whole record.
5. ``_doubt`` widens its bands to hold its rivals, and warns.

``estimators/_thresholds.py`` holds the numbers that steer them.
"""

from parsid.estimators._identify._decide import identify

__all__ = ["identify"]
