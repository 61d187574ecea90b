import atexit
import os
import shutil
import tempfile
from importlib import import_module

import pytest

# Prefect reads its settings on import. None of the user's own may reach the tests.
for name in ("PREFECT_API_URL", "PREFECT_API_KEY", "PREFECT_PROFILE", "PREFECT_PROFILES_PATH"):
    os.environ.pop(name, None)
os.environ["PREFECT_HOME"] = tempfile.mkdtemp(prefix="prefect-")
atexit.register(shutil.rmtree, os.environ["PREFECT_HOME"], ignore_errors=True)


@pytest.fixture(scope="session")
def client():
    """A client of the temporary server that flows start when none is named."""
    import_module("flows")
    with import_module("prefect").get_client(sync_client=True) as client:
        yield client
    # Logs that are still waiting would be sent to a server that has gone.
    import_module("prefect.logging.handlers").APILogWorker.drain_all()
    import_module("prefect.server.api.server").SubprocessASGIServer().stop()
