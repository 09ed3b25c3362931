"""Imports flow one way, and optional dependencies stay optional."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import moemodels

PACKAGE = Path(moemodels.__file__).parent
LAYERS = ["design", "experts", "gates", "likelihood", "specification", "optimize", "inference", "report", "bayes"]
LAYERS += ["lazy", "storage", "results", "sparse", "model", "sklearn"]
OPTIONAL = ["matplotlib", "sklearn", "nutpie", "arviz", "dask", "distributed"]


@pytest.mark.parametrize("layer", LAYERS)
def test_a_layer_imports_only_earlier_ones_when_it_loads(layer):
    files = [*PACKAGE.glob(f"{layer}/*.py"), *PACKAGE.glob(f"{layer}.py")]
    imports = [node for file in files for node in ast.parse(file.read_text("utf-8")).body]
    modules = {node.module for node in imports if isinstance(node, ast.ImportFrom)}
    used = {module.split(".")[1] for module in modules if module.startswith("moemodels.")}
    assert files and not used & set(LAYERS[LAYERS.index(layer) + 1 :])


def test_without_extras_a_fit_works_and_each_feature_names_its_install_command():
    script = f"""
import sys
import moemodels as moe
assert not set({OPTIONAL}) & set(sys.modules)
sys.modules.update(dict.fromkeys({OPTIONAL}))
import numpy as np
res = moe.MixtureOfExperts(np.random.default_rng(0).normal(size=50), n_experts=1, priors="weak").fit()
res.summary()
for use in (res.plot, res.sample_posterior, lambda: __import__("moemodels.sklearn")):
    try:
        use()
    except ImportError as error:
        print(error)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert all(f'pip install ".[{extra}]"' in done.stdout for extra in ("plot", "bayes", "sklearn"))
