from pathlib import Path

import pytest

import ddsdr

SCENARIOS = Path(__file__).parents[2] / "docs" / "scenarios"


@pytest.fixture(scope="session")
def paper():
    return ddsdr.design_pilot(ddsdr.load_scenario(SCENARIOS / "paper.yaml"))


@pytest.fixture(scope="session")
def transmittable():
    return ddsdr.design_pilot(ddsdr.load_scenario(SCENARIOS / "transmittable.yaml"))
