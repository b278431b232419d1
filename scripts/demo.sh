#!/usr/bin/env bash
# Races four methods at PCA of real data. Arguments go to examples/pca.py.
set -euo pipefail
here="$(dirname "$0")"
source "$here/venv.sh"
use_venv examples
exec python "$here/../examples/pca.py" --method race "$@"
