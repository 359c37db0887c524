"""Simulators with many regimes, jumps, whole numbers or failures. The ranges precede any fit."""

from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from cases import Case
from curve_cases import begin_day, network, phreeqc, scratch, section
from simulators import row_by_row

STOREY, BAY, GRAVITY = 3.5, 6.0, 9.81  # m, m and m/s^2


@row_by_row((0.7, 1.8), (0.6, 1), (0, 2000), (0, 2000), (2, 30), (8, 38), (6, 34))
def lowest_pressure(demand: float, ageing: float, *fires_and_levels: float) -> float:
    """Return the least pressure, in psi, that a customer of Net3 has during two fires."""
    from wntr.epanet.util import EN

    project, demands, roughness = network("Net3", 0)
    junctions = map(project.ENgetnodeindex, ("141", "229"))
    fires = dict(zip(junctions, fires_and_levels[:2], strict=True))
    for junction, usual in demands.items():  # the demand pattern begins at 1.34
        flow = demand * usual + fires.get(junction, 0) / 1.34
        project.ENsetnodevalue(junction, EN.BASEDEMAND, flow)
    for pipe, new in roughness.items():
        project.ENsetlinkvalue(pipe, EN.ROUGHNESS, ageing * new)
    for tank, level in zip("123", fires_and_levels[2:], strict=True):
        project.ENsetnodevalue(project.ENgetnodeindex(tank), EN.TANKLEVEL, level)
    project.ENopenH()
    project.ENinitH(10)
    project.ENrunH()
    pressures = [project.ENgetnodevalue(each, EN.PRESSURE) for each in demands if demands[each] > 0]
    project.ENcloseH()
    return min(pressures)


@row_by_row((0.6, 1.3), (105, 145), (105, 120), (130, 148))
def pump_energy(demand: float, start: float, pump_on: float, pump_off: float) -> float:
    """Return a day's energy, in kWh, of a pump that the level of a tank switches."""
    from wntr.epanet.util import EN

    project, _, pump = begin_day(demand, start, pump_on, pump_off)
    energy, seconds = 0.0, 1
    while seconds > 0:
        project.ENrunH()
        power, seconds = project.ENgetlinkvalue(pump, EN.ENERGY), project.ENnextH()
        energy += power * seconds / 3600
    project.ENcloseH()
    return energy


@row_by_row((1, 4), (0.3, 2), (1, 5), (0, 5), (0, 3), (5, 30))
def softening(*doses_and_celsius: float) -> float:
    """Return the hardness, in mmol/kg, that lime and soda leave. Three minerals may precipitate."""
    *doses, celsius = doses_and_celsius
    salts = zip(("CaCl2", "MgSO4", "NaHCO3", "Ca(OH)2", "Na2CO3"), doses, strict=True)
    lines = [
        "PHASES", "Brucite", "Mg(OH)2 + 2H+ = Mg+2 + 2H2O", "log_k 16.84", "delta_h -27.1 kcal",
        "SOLUTION 1", f"temp {celsius}",
        "REACTION 1", "CO2 0.5", *(f"{salt} {dose}" for salt, dose in salts), "1 mmol",
        "EQUILIBRIUM_PHASES 1", "Calcite 0 0", "Brucite 0 0", "Gypsum 0 0",
        "SELECTED_OUTPUT", "-reset false", "-high_precision true", "-totals Ca Mg", "END",
    ]  # fmt: skip
    phreeqc().run_string("\n".join(lines))
    return 1000 * sum(phreeqc().get_selected_output_array()[-1])


@row_by_row((-4, 18), (5, 6.5), (0, 6), (8, 18), (5, 11))
def glide(angle: float, log_re: float, camber: float, thickness: float, n_crit: float) -> float:
    """Return a wing section's lift over its drag, through transition and stall."""
    from neuralfoil import get_aero_from_kulfan_parameters

    shape = section(camber, thickness)
    found = get_aero_from_kulfan_parameters(shape, angle, 10**log_re, n_crit, model_size="xlarge")
    return (found["CL"] / found["CD"]).item()


def _new_structure(n_dimensions: int, n_freedoms: int) -> Any:
    import openseespy.opensees as ops

    ops.wipe()
    ops.logFile(str(Path(scratch().name, "opensees.log")), "-noEcho")
    ops.model("basic", "-ndm", n_dimensions, "-ndf", n_freedoms)
    return ops


def base_shear(columns: list[float], beams: list[float], exponent: float) -> float:
    """Return the load, in kN, that sways a frame by 2.5%. Its members yield at these moments."""
    ops, n_storeys = _new_structure(2, 3), len(columns)
    ops.geomTransf("Linear", 1)
    ops.timeSeries("Linear", 1)
    ops.pattern("Plain", 1, 1)
    for joint in range(2 * n_storeys + 2):
        ops.node(joint, BAY * (joint % 2), STOREY * (joint // 2))
    for foot in (0, 1):
        ops.fix(foot, 1, 1, 1)
    loads, members = np.arange(1.0, n_storeys + 1) ** exponent, []
    for storey, (column, beam) in enumerate(zip(columns, beams, strict=True)):
        left = 2 * storey
        ops.load(left + 2, float(loads[storey] / loads.sum()), 0.0, 0.0)
        members += [
            (left, left + 2, column),
            (left + 1, left + 3, column),
            (left + 2, left + 3, beam),
        ]
    for number, (*joints, moment) in enumerate(members):
        tag = 100 + 2 * number
        ops.uniaxialMaterial("Steel01", tag, float(moment), 5e5, 5e-4)
        for hinge, joint in enumerate(joints, tag):
            ops.node(hinge, *ops.nodeCoord(joint))
            ops.equalDOF(joint, hinge, 1, 2)
            ops.element("zeroLength", hinge, joint, hinge, "-mat", tag, "-dir", 3)
        ops.element("elasticBeamColumn", tag + 100, tag, tag + 1, 0.01, 2e8, 4e-4, 1)
    ops.system("BandGeneral")
    ops.numberer("RCM")
    ops.constraints("Transformation")
    ops.test("NormUnbalance", 1e-6, 20)
    ops.algorithm("Newton")
    steps = [0.025 * STOREY * n_storeys / 60] * 60
    ops.integrator("DisplacementControl", 2 * n_storeys, 1, steps[0])
    ops.analysis("Static")
    while steps:
        ops.integrator("DisplacementControl", 2 * n_storeys, 1, step := steps.pop())
        if ops.analyze(1):
            if step < 1e-7:
                raise RuntimeError("The analysis does not converge.")
            steps += [step / 2] * 2
    return ops.getLoadFactor(1)


@row_by_row(*[(200, 500)] * 2, *[(120, 350)] * 2, *[(150, 450)] * 4, (0, 2))
def frame_shear(*x: float) -> float:
    return base_shear(list(x[:4]), list(x[4:8]), x[8])


def frame_storeys(x: np.ndarray) -> float:
    storeys, column, beam, exponent = x
    return base_shear([column] * storeys, [beam] * storeys, exponent)


@cache
def _ground_motion() -> np.ndarray:
    """Return 15 s of accelerations with the spectrum of Kanai and Tajimi, and a peak of 1."""
    times, hertz = 0.01 * np.arange(1500), np.linspace(0.2, 12, 120)
    squares, phases = (hertz / 2.5) ** 2, np.random.default_rng(7).random(120)
    amplitudes = np.sqrt((1 + 1.44 * squares) / ((1 - squares) ** 2 + 1.44 * squares))
    waves = np.sin(2 * np.pi * (np.outer(times, hertz) + phases)) @ amplitudes
    shaking = waves * times**2 * np.exp(-times / 2)
    return shaking / np.abs(shaking).max()


@row_by_row((0.3, 1.5), (0.1, 0.4), (0.1, 0.8), (0.02, 0.12), (0.02, 0.07))
def quake_drift(period: float, strength: float, peak: float, lean: float, damping: float) -> float:
    """Return the largest sway, in m, of a yielding oscillator in a quake, NaN if it collapses."""
    ops, frequency, largest = _new_structure(1, 1), 2 * np.pi / period, 0.0
    ops.node(0, 0.0)
    ops.node(1, 0.0, "-mass", 1.0)
    ops.fix(0, 1)
    ops.uniaxialMaterial("Steel01", 1, GRAVITY * strength, frequency**2, -lean)
    ops.element("zeroLength", 1, 0, 1, "-mat", 1, "-dir", 1)
    ops.timeSeries("Path", 1, "-dt", 0.01, "-values", *(GRAVITY * peak * _ground_motion()))
    ops.pattern("UniformExcitation", 1, 1, "-accel", 1)
    ops.rayleigh(2 * damping * frequency, 0.0, 0.0, 0.0)
    ops.system("BandGeneral")
    ops.numberer("Plain")
    ops.constraints("Plain")
    ops.test("NormDispIncr", 1e-10, 20)
    ops.algorithm("Newton")
    ops.integrator("Newmark", 0.5, 0.25)
    ops.analysis("Transient")
    no_strength_left = GRAVITY * strength / frequency**2 * (1 + 1 / lean)
    for _ in _ground_motion():
        has_failed, largest = ops.analyze(1, 0.01), max(largest, abs(ops.nodeDisp(1, 1)))
        if has_failed or largest > no_strength_left:
            return np.nan
    return largest


BUDGETS = (30, 100, 300)
HARD_SIMULATORS = [
    Case("lowest pressure", lowest_pressure, 7, BUDGETS),
    Case("pump energy", pump_energy, 4, BUDGETS),
    Case("frame shear", frame_shear, 9, BUDGETS),
    Case("softening", softening, 6, BUDGETS),
    Case("glide ratio", glide, 5, BUDGETS),
]
