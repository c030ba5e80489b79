#!/usr/bin/env bash
# Installs the last commit from a wheel and from a git URL, and uses each outside the checkout.
set -euo pipefail
checkout=$(cd "$(dirname "$0")/.." && pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"
export XDG_CACHE_HOME="$scratch/cache"

python3 -m venv venv
git clone -q "$checkout" clone
venv/bin/pip wheel -q --no-deps -w wheels ./clone
rm -rf clone
printf 'level,fine,coarse\n0,1.0,\n0,2.5,\n0,1.5,\n1,2.1,2.0\n1,1.2,1.0\n' > samples.csv
cat > typed.py <<'PYTHON'
import jaxmlmc as ml
import jaxmlmc_models
import ouu

reveal_type(ml.estimate(jaxmlmc_models.european_call(), ml.Mean(), key=0, rmse=1).plan)
reveal_type(ouu.minimize(None, ml.Mean(), 0, key=0).feasible)
PYTHON

for source in wheels/*.whl "git+file://$checkout"; do
    echo "== $source"
    venv/bin/pip install -q "$source" mypy
    venv/bin/jaxmlmc yaw --json
    venv/bin/jaxmlmc analyse samples.csv --statistic mean --rmse 0.1 --json
    venv/bin/jaxmlmc airfoil solve naca0012 --mach 0.8 --alpha 1.25 --level 0 --json
    venv/bin/jaxmlmc airfoil design naca2412 --level 0 --budget 300 --rmse 0.002 -o shape.dat --json
    venv/bin/jaxmlmc airfoil estimate shape.dat --alpha 1 --level 0 --cd-rmse 0.001 --plot cp.png
    venv/bin/mypy typed.py | tee types.txt
    grep -q 'tuple\[.*int, \.\.\.\]' types.txt
    grep -q 'bool' types.txt
    venv/bin/pip uninstall -q -y jaxmlmc
done
