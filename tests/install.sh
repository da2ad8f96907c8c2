#!/usr/bin/env bash
# Install the built wheel, and the last commit by its git URL, each in a new environment outside
# the checkout, and run the paper's experiment there.
set -euo pipefail
checkout=$(cd "$(dirname "$0")/.." && pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"

for kind in wheel git; do
    "${PYTHON:-python3}" -m venv $kind
    if [ $kind = wheel ]; then
        wheel/bin/pip wheel --quiet --no-deps "$checkout"
        wheel/bin/pip install --quiet --no-compile cocojax-*.whl
    else
        git/bin/pip install --quiet --no-compile "git+file://$checkout"
    fi
    test -f $kind/lib/python*/site-packages/cocojax/py.typed
    $kind/bin/cocojax paper --out $kind/figures
    test -s $kind/figures/comparison.png
done
