from ._page import Report as Report
from ._page import build as build
from ._verdict import Verdict as Verdict
from ._verdict import verdict as verdict
