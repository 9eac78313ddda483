"""Every test runs in float64 under JAX's strictest settings, unless it says otherwise."""

import atexit
import gc
import os
import tempfile

import jax
import pytest

# Compiling is most of the time that the tests take, and these two settings halve it. Later
# releases of XLA have no such flag, and refuse one that they do not know.
if jax.__version_info__ < (0, 11):
    # The workers already keep every core busy, so compiling in parallel only adds work.
    _FLAGS = "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
    os.environ.setdefault("XLA_FLAGS", _FLAGS)
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # idle ones spin, and slow the other worker
os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"  # for the processes that tests start
jax.config.update("jax_disable_most_optimizations", True)

# Many tests compile the same program, so the workers and their processes share one cache for a run.
if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
    _CACHE = tempfile.TemporaryDirectory()
    os.environ["JAX_COMPILATION_CACHE_DIR"] = _CACHE.name
    jax.config.update("jax_compilation_cache_dir", _CACHE.name)
    atexit.register(_CACHE.cleanup)
_MIN_COMPILE_SECONDS = 0.3
os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = str(_MIN_COMPILE_SECONDS)
jax.config.update("jax_persistent_cache_min_compile_time_secs", _MIN_COMPILE_SECONDS)
# Lowering otherwise copies pytest's deep stack into every operation.
os.environ["JAX_TRACEBACK_IN_LOCATIONS_LIMIT"] = "0"
jax.config.update("jax_traceback_in_locations_limit", 0)
gc.set_threshold(100_000, 20, 100)  # tracing makes millions of objects, and few cycles

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")


@pytest.fixture(params=["float64", "float32"])
def accuracy(request):
    """Run in both precisions, and give the error in f that each must reach."""
    with jax.enable_x64(request.param == "float64"):
        yield {"float64": 1e-4, "float32": 1e-2}[request.param]


@pytest.fixture
def float32():
    with jax.enable_x64(False):
        yield


@pytest.fixture
def long_solves():
    """For tests that spend their time in the compiled code."""
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", True)


@pytest.fixture
def third_party():
    """Other libraries do not all meet the strict settings."""
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


@pytest.fixture(autouse=True, scope="module")
def _release_programs():
    """Each compiled kernel maps memory, and a process may map only so much."""
    yield
    jax.clear_caches()
    gc.collect()
