# make demo [SOURCE=a.ply TARGET=b.ply]   the node aligns two scans that it hears over DDS
# make test                               lint, types, layers and tests
#
# Both use the sourced ROS 2 if there is one. Otherwise they install ROS wheels into .venv.

PYTHON ?= python3
VENV := .venv$(if $(ROS_DISTRO),-$(ROS_DISTRO))
RUN := PATH="$$PWD/$(VENV)/bin:$$PATH"
INSTALL := $(VENV)/bin/python -m pip install -q -c $(VENV)/constraints.txt
export PIP_DISABLE_PIP_VERSION_CHECK := 1

.PHONY: demo test lint venv clean

demo: venv
	@$(RUN) python -m demo $${SOURCE:+"$$SOURCE"} $${TARGET:+"$$TARGET"}
ifeq ($(SOURCE)$(TARGET),)
	@echo
	$(VENV)/bin/fracgm simulate out/drive --overwrite
	$(VENV)/bin/fracgm evaluate out/drive --ground-truth /ground_truth --out out/evaluation --overwrite
endif

# Without the system packages, the tests that need them are skipped. ROS's own pytest plugins
# are not loaded: they predate this pytest. A file's tests share their scans, so they stay together.
test: lint $(VENV)/.messages
	@runtime/system_packages.sh test $(PYTHON) || true
	@$(RUN) PYTEST_DISABLE_PLUGIN_AUTOLOAD=1 pytest -ra -p xdist -n 2 --dist loadfile

lint: $(VENV)/.checkers
	$(VENV)/bin/ruff check
	$(VENV)/bin/ruff format --check
	$(VENV)/bin/mypy
	$(VENV)/bin/lint-imports

venv: $(VENV)/.package

clean:
	rm -rf $(VENV) out

$(VENV)/.ros: runtime/create_venv.sh runtime/constraints.txt runtime/ros-wheels.txt
	@runtime/create_venv.sh $(PYTHON) $(VENV)
	@touch $@

$(VENV)/.package: $(VENV)/.ros setup.py package.xml
	$(INSTALL) -e ".[las]"
	$(INSTALL) -e ".[open3d]" || echo "Going on without Open3D: only features:=open3d needs it."
	@touch $@

# Message types that only the tests need. A sourced ROS has its own, or those tests are skipped.
$(VENV)/.messages: $(VENV)/.ros $(wildcard runtime/messages/*/*/*)
	$(if $(ROS_DISTRO),,@runtime/build_messages.sh $(VENV) bond nav2_msgs livox_ros_driver2)
	@touch $@

$(VENV)/.checkers: $(VENV)/.package runtime/checkers.txt
	$(INSTALL) -r runtime/checkers.txt -e ".[test]"
	@touch $@
