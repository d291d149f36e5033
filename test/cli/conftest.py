from types import SimpleNamespace

import pytest

from fracgm_ros.cli.main import main
from fracgm_ros.simulation.lidar import Lidar, drive
from fracgm_ros.simulation.scenes import street


@pytest.fixture
def fracgm(capsys):
    """Run the command in this process; return its exit code, output, and last error line."""

    def run(*arguments):
        try:
            code = main([str(argument) for argument in arguments])
        except SystemExit as stop:
            code = stop.code
        out, err = capsys.readouterr()
        return SimpleNamespace(code=code, out=out, err=err, last=(err.splitlines() or [""])[-1])

    return run


@pytest.fixture(scope="session")
def street_scans():
    """Eight scans, 0.8 m apart."""
    return list(drive(street(10), 8, Lidar(columns=512)))


@pytest.fixture(scope="session")
def simulated_bag(tmp_path_factory):
    """Twelve scans from ``fracgm simulate``."""
    bag = tmp_path_factory.mktemp("simulated") / "drive"
    assert main(["simulate", str(bag), "--scans", "12", "--columns", "512"]) == 0
    return bag
