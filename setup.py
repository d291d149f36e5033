"""Builds the package for pip and for colcon. Its name, version and the like are package.xml's."""

from pathlib import Path
from xml.etree import ElementTree

from setuptools import find_packages, setup

MANIFEST = ElementTree.parse("package.xml")
NAME = MANIFEST.findtext("name")


def shared(folder: str) -> tuple[str, list[str]]:
    """Return the entry that installs a folder's files under share/, where ROS looks."""
    files = [str(path) for path in sorted(Path(folder).iterdir()) if path.is_file()]
    return f"share/{NAME}/{folder}", files


setup(
    name=NAME,
    version=MANIFEST.findtext("version"),
    description=MANIFEST.findtext("description"),
    maintainer=MANIFEST.findtext("maintainer"),
    maintainer_email=MANIFEST.find("maintainer").get("email"),
    license=MANIFEST.findtext("license"),
    packages=find_packages(include=[NAME, f"{NAME}.*"]),
    package_data={"": ["py.typed", "*.html", "*.css", "*.js"]},
    data_files=[
        ("share/ament_index/resource_index/packages", [f"resource/{NAME}"]),
        (f"share/{NAME}", ["package.xml"]),
        shared("launch"),
        shared("config"),
    ],
    python_requires=">=3.10",
    install_requires=[
        "lz4",
        "matplotlib",
        "mcap>=1.2",
        "numba>=0.56,!=0.58.0",  # 0.58.0 installs beside NumPy 1.21, then refuses it.
        "numpy>=1.21",
        "Pillow",
        "PyYAML",
        "rosbags>=0.11",
        "scipy>=1.8",
        "tqdm",
        "zstandard",
    ],
    extras_require={
        "dask": ["dask[distributed]"],
        "las": ["laspy[lazrs]"],
        # 0.18 crashes with NumPy 2. The CPU wheel, a fraction of the size, exists for one platform.
        "open3d": [
            "open3d-cpu>=0.19; sys_platform == 'linux' and platform_machine == 'x86_64'",
            "open3d>=0.19; sys_platform != 'linux' or platform_machine != 'x86_64'",
        ],
        "test": ["dask[distributed]", "evo", "networkx", "pytest"],
    },
    entry_points={
        "console_scripts": [
            "fracgm = fracgm_ros.cli.main:main",
            "fracgm_amcl = fracgm_ros.ros.main:amcl_main",
            "register_node = fracgm_ros.ros.main:main",
        ]
    },
    zip_safe=False,
)
