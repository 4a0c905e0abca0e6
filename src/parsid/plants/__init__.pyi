from ._heater import heater as heater
from ._motor import Motor as Motor
from ._random import random_system as random_system
from ._sensor import sensor as sensor
from ._tank import QuadrupleTank as QuadrupleTank
