"""Experiment design: the cheapest input that makes the next model good enough for its purpose."""

from parsid.design._application import Ellipsoid, StepAccuracy
from parsid.design._control import ControlPerformance, MPCDesign, design_for_mpc
from parsid.design._design import design_input
from parsid.design._experiment import information_matrix
from parsid.design._families import AutoregressiveSpectrum, FIRSpectrum, MultisineSpectrum, TimeDomainSpectrum
from parsid.design._generators import chirp, multisine, prbs, spectral_factor
from parsid.design._plan import Plan, SignalCheck
from parsid.design._scenarios import Scenarios, scenario_count
from parsid.estimators._parameters import ParameterFit, fit_parameters
from parsid.structures._entries import FIR, OutputError, StateSpace, TransferFunction
from parsid.structures._grey_box import GreyBox
from parsid.structures._structure import Structure

__all__ = [
    "FIR",
    "AutoregressiveSpectrum",
    "ControlPerformance",
    "Ellipsoid",
    "FIRSpectrum",
    "GreyBox",
    "MPCDesign",
    "MultisineSpectrum",
    "OutputError",
    "ParameterFit",
    "Plan",
    "Scenarios",
    "SignalCheck",
    "StateSpace",
    "StepAccuracy",
    "Structure",
    "TimeDomainSpectrum",
    "TransferFunction",
    "chirp",
    "design_for_mpc",
    "design_input",
    "fit_parameters",
    "information_matrix",
    "multisine",
    "prbs",
    "scenario_count",
    "spectral_factor",
]
