"""A pytest plugin that takes the bfloat16 path and the float32 path on any CPU.

    pytest --bfloat16=native --bfloat16-log=FILE   # all tests; logs those that depend on the CPU
    pytest --bfloat16=other --bfloat16-log=FILE    # those again, as if on the other kind of CPU

Code that never asks for the CPU's features runs alike on both paths, so nobody has to mark tests.
A question counts for the running test, from any process that the test started. During the setup
of a fixture that tests share it counts for all of its users, and outside any test for every test.
"""

import os
import runpy
from pathlib import Path

import pytest

HERE = Path(__file__).parent


def pytest_addoption(parser):
    parser.addoption(
        "--bfloat16",
        choices=["native", "other"],
        help="report native bfloat16 as this CPU does, or the other way round",
    )
    parser.addoption(
        "--bfloat16-log",
        type=lambda name: str(Path(name).resolve()),
        help="a file in which 'native' lists the tests that depend on it, and 'other' finds them",
    )


def pytest_configure(config):
    if (path := config.option.bfloat16) is None:
        return
    os.environ["PYMPO_TEST_BFLOAT16"] = path
    os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [str(HERE), os.getenv("PYTHONPATH")]))
    if path == "native" and (log := config.option.bfloat16_log):
        os.environ["PYMPO_TEST_BFLOAT16_LOG"] = log
    runpy.run_path(str(HERE / "sitecustomize.py"))
    config.pluginmanager.register(Attribution())


class Attribution:
    @pytest.hookimpl(wrapper=True)
    def pytest_runtest_protocol(self, item):
        os.environ["PYMPO_TEST_ASKER"] = item.nodeid
        try:
            return (yield)
        finally:
            del os.environ["PYMPO_TEST_ASKER"]

    @pytest.hookimpl(wrapper=True)
    def pytest_fixture_setup(self, fixturedef):
        before = os.environ["PYMPO_TEST_ASKER"]
        if fixturedef.scope != "function":
            os.environ["PYMPO_TEST_ASKER"] = fixturedef.argname
        try:
            return (yield)
        finally:
            os.environ["PYMPO_TEST_ASKER"] = before

    def pytest_collection_modifyitems(self, config, items):
        if config.option.bfloat16 == "other" and (log := config.option.bfloat16_log):
            askers = set(Path(log).read_text("utf-8").splitlines())
            asked = {item: askers & {"*", item.nodeid, *item.fixturenames} for item in items}
            config.hook.pytest_deselected(items=[item for item in items if not asked[item]])
            items[:] = filter(asked.get, items)
