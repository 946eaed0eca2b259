"""Which of JAX's CUDA plugins are installed, and what to do about them."""

import importlib.metadata

import pytest

import ensemble
from ensemble.api import doctor
from ensemble.engines import choice
from ensemble.engines.gpu import installation
from ensemble.engines.gpu.installation import Driver, Gpu

JAXLIB = importlib.metadata.version("jaxlib")
NO_DRIVER, T4, V100 = Driver(0, []), [Gpu("", (7, 5))], [Gpu("", (7, 0))]
pytestmark = pytest.mark.skipif(bool(installation.cuda_plugins()), reason="a plugin is installed")


@pytest.fixture
def install(monkeypatch, tmp_path):
    def with_plugins(versions, driver=NO_DRIVER):
        (tmp_path / "jax_plugins").mkdir()
        for cuda, version in versions.items():
            for name in (f"jax_cuda{cuda}_pjrt", f"jax_cuda{cuda}_plugin"):
                (folder := tmp_path / f"{name}-{version}.dist-info").mkdir()
                (folder / "METADATA").write_text(f"Name: {name}\nVersion: {version}\n")
        monkeypatch.syspath_prepend(tmp_path)
        monkeypatch.setattr(installation, "driver", lambda: driver)

    return with_plugins


@pytest.mark.parametrize(
    ("plugins", "driver", "named", "removed", "kept"),
    [
        ({12: JAXLIB, 13: JAXLIB}, Driver(13000, T4), "clash", 12, 13),
        ({12: JAXLIB, 13: JAXLIB}, NO_DRIVER, "clash", 12, 13),
        ({12: JAXLIB, 13: JAXLIB}, Driver(12040, T4), "clash", 13, 12),
        ({12: JAXLIB, 13: JAXLIB}, Driver(13000, V100), "clash", 13, 12),
        ({13: JAXLIB}, Driver(12040, T4), "too new", 13, 12),
        ({13: "0.7.2"}, Driver(13000, T4), "must match jaxlib", None, 13),
    ],
)
def test_the_mend_keeps_the_plugin_that_can_work(install, plugins, driver, named, removed, kept):
    install(plugins, driver)
    problem = installation.plugin_problem()
    uninstall = f"pip uninstall jax-cuda{removed}-pjrt jax-cuda{removed}-plugin; " * bool(removed)
    assert named in problem
    assert problem.endswith(f'Run: {uninstall}pip install "jax[cuda{kept}]=={JAXLIB}"')


@pytest.mark.parametrize("plugins", [{}, {12: JAXLIB}, {13: JAXLIB}])
@pytest.mark.parametrize("driver", [NO_DRIVER, Driver(13010, T4)])
def test_one_matching_plugin_is_no_problem(install, plugins, driver):
    install(plugins, driver)
    assert installation.plugin_problem() == ""


def test_the_doctor_and_a_run_name_the_clash(install):
    install({12: JAXLIB, 13: JAXLIB})
    row = next(doctor.check_engines())
    assert "clash" in row.failure and not row.passed
    assert any("jax-cuda13-plugin" in line for line in doctor.describe_machine())
    with pytest.raises(ensemble.InputError, match="clash"):
        choice.devices_for("gpu")


def test_no_extra_is_advised_beside_a_plugin(install):
    install({13: JAXLIB})
    with pytest.raises(ensemble.InputError, match="nvidia-smi") as raised:
        choice.devices_for("gpu")
    assert "extra" not in str(raised.value)
