import pytest

from svrg_experiments import commands

pytest.register_assert_rewrite("tests.experiments.data.samples")


@pytest.fixture(autouse=True, scope="session")
def _private_compilation_cache(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture
def command(capsys):
    """Runs `svrg-optax` in this process. Returns its output, or its one line if it must fail."""

    def call(line, *more, fails=False):
        args = [*line.split(), *map(str, more)]
        capsys.readouterr()
        if not fails:
            commands.main(args)
            return capsys.readouterr().out
        with pytest.raises(SystemExit) as stop:
            commands.main(args)
        assert stop.value.code == 1
        (message,) = [x for x in capsys.readouterr().err.splitlines() if x.startswith("svrg-optax")]
        return message

    return call
